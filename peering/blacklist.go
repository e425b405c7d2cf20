package peering

import "context"

type blacklists struct{}

func (s *Service) newBlacklists() *blacklists { return &blacklists{} }

func (s *Service) heedBlacklists(context.Context) {}
