package client

import "time"

// Status describes a home and the node on it.
type Status struct {
	Running  bool      `json:"running"`
	Account  string    `json:"account"`
	Node     string    `json:"node"`
	Addrs    []string  `json:"addrs" doc:"Multiaddrs that end in /p2p/NODE"`
	API      string    `json:"api" doc:"URL, or empty if the node is stopped"`
	Gateway  string    `json:"gateway" doc:"URL, or empty if none is served"`
	Channels []Channel `json:"channels"`
	Used     int64     `json:"used" doc:"Bytes that the store takes, temporary files included"`
	Room     int64     `json:"room" doc:"Bytes that its quota and disk still allow"`
	Damaged  int       `json:"damaged" doc:"Stored files and trees that are known to be damaged"`
	Warnings []string  `json:"warnings" doc:"About the store; each channel has its own"`
	Usage    Usage     `json:"usage,omitzero" doc:"Absent if the node is stopped"`

	GatewayCache GatewayCache `json:"gateway_cache,omitzero" doc:"Absent if no gateway is served"`
}

// Usage is what a running node takes of its machine.
type Usage struct {
	Memory      int64 `json:"memory" doc:"Resident bytes, on Linux"`
	Descriptors int   `json:"descriptors" doc:"Open files and sockets, on Linux"`
	Goroutines  int   `json:"goroutines"`
}

// Channel is a node's standing in one channel.
type Channel struct {
	Name      string   `json:"name"`
	ID        string   `json:"id"`
	Role      string   `json:"role" doc:"member, provider or distributor"`
	State     string   `json:"state"`
	Owner     bool     `json:"owner"`
	Height    int64    `json:"height" doc:"The last block of the ledger that this node has"`
	CaughtUp  bool     `json:"caught_up"`
	Providers int      `json:"providers" doc:"Active providers"`
	Reachable int      `json:"reachable" doc:"Those of them that are connected, this node included"`
	Senior    string   `json:"senior" doc:"The node that the ledger depends on; empty from four providers on"`
	Warnings  []string `json:"warnings"`
}

// Member is an account on a channel's ledger.
type Member struct {
	Account     string   `json:"account"`
	Node        string   `json:"node"`
	Role        string   `json:"role" doc:"member, provider or distributor"`
	State       string   `json:"state" doc:"member, candidate, active, suspended, burned or removed"`
	Owner       bool     `json:"owner"`
	Bond        uint64   `json:"bond"`
	Unbonding   uint64   `json:"unbonding" doc:"Withdrawn, and not yet unlocked"`
	Credit      uint64   `json:"credit"`
	Reports     int      `json:"reports" doc:"Reports of bad bytes against it that count now"`
	Permissions []string `json:"permissions" doc:"Those that it has"`

	Leads       []string       `json:"leads" doc:"The groups that it leads: storage, distribution"`
	OpenReports map[string]int `json:"open_reports" doc:"By kind: bad-bytes, missing-data and unreachable"`
	Suspension  string         `json:"suspension" doc:"Empty, or its cause: lead, missing-data, unreachable or double-signing"`
	Reason      string         `json:"reason" doc:"The words of the lead who suspended it"`
	Draining    bool           `json:"draining"`
	Full        bool           `json:"full" doc:"It is out of room, and gets no new bags"`
}

// PermissionChange names permissions, such as request-files, or "all".
type PermissionChange struct {
	Grant  []string `json:"grant,omitempty"`
	Revoke []string `json:"revoke,omitempty"`
}

// InviteOptions shape an invite. The zero value invites a member for a week.
type InviteOptions struct {
	Role    string   `json:"role,omitempty" doc:"member, provider or distributor"`
	Credit  *uint64  `json:"credit,omitempty" doc:"By default the channel's invite-credit"`
	Expires string   `json:"expires,omitempty" doc:"A duration such as 90m or 7d"`
	Deny    []string `json:"deny,omitempty" doc:"Permissions that the member will lack"`
}

// Invite lets one node into a channel.
type Invite struct {
	Token   string    `json:"token"`
	Role    string    `json:"role"`
	Expires time.Time `json:"expires"`
}

// File is a file or a directory tree.
type File struct {
	URI     string   `json:"uri"`
	CID     string   `json:"cid" doc:"Empty for a page that is known only as part of its file"`
	SHA1    string   `json:"sha1" doc:"Empty for a directory"`
	Size    int64    `json:"size"`
	Holders []string `json:"holders" doc:"The active providers that have accepted it; if there are none, all nodes that have"`
	Name    string   `json:"name" doc:"Quoted, with escapes, if it is not UTF-8"`
	Dir     bool     `json:"dir"`
	Local   bool     `json:"local" doc:"This node has it"`
	Shared  string   `json:"shared,omitempty" doc:"The path outside the store that it is served from"`
	Bags    []BagRef `json:"bags" doc:"The bags that it lies in"`
	Pending bool     `json:"pending" doc:"It is committed, and no holder has accepted it yet"`
	Damaged []string `json:"damaged" doc:"The nodes, this one too, whose copies are known to need mending"`

	Declined    []string `json:"declined,omitempty" doc:"The providers that will not hold it, for their own blacklists"`
	Withheld    []string `json:"withheld,omitempty" doc:"Those of them that still have a copy on disk"`
	Blacklisted bool     `json:"blacklisted,omitempty" doc:"It, or the object that it lies in, is on the channel's blacklist"`
}

// Location is where a file or tree lies on the node's machine.
type Location struct {
	Path string `json:"path"`
}

// Removal tells what a removal did.
type Removal struct {
	CID      string   `json:"cid"`
	Local    bool     `json:"local" doc:"This node's own copy was dropped"`
	Channels []string `json:"channels" doc:"Where its commitment was deleted"`
}

// Verification is the outcome of rehashing stored files.
type Verification struct {
	Checked int      `json:"checked"`
	Bytes   int64    `json:"bytes"`
	Damaged []Damage `json:"damaged"`
}

// Damage is one file or tree that does not match its name.
type Damage struct {
	URI     string `json:"uri"`
	Problem string `json:"problem"`
}

// Collection is the outcome of collecting garbage.
type Collection struct {
	Freed int64 `json:"freed" doc:"Bytes"`
}

// Event is news of a request that is still running: progress, or a notice.
type Event struct {
	Phase  string `json:"phase,omitempty" doc:"What Done and Total measure"`
	Done   int64  `json:"done,omitempty"`
	Total  int64  `json:"total,omitempty" doc:"Negative if unknown"`
	Unit   string `json:"unit,omitempty" doc:"What they count, such as objects; empty for bytes"`
	Notice string `json:"notice,omitempty" doc:"Something that the user should read"`
}
