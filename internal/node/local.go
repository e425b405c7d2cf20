package node

import "github.com/surety-store/surety/internal/kachery/mutable"

// Mutables returns kachery's key-value pairs, which stay on this machine.
func (n *Node) Mutables() *mutable.Store { return mutable.Open(n.home.Path("kachery", "mutables")) }
