package api

import (
	"net/http"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

// AdmitGroup lets in a second token, that of the Unix group that shares the
// node. It must come before Run.
func (s *Server) AdmitGroup(token string) { s.groupToken = token }

// openToGroup refuses what is the operator's alone: whatever names a path on
// this machine, speaks for the account on the ledger's membership, or deletes.
// A route that is not listed here is refused.
func openToGroup(r *http.Request) error {
	if query := r.URL.Query(); query.Has("path") || query.Has("output") {
		return fault.Refused.Errorf("only the node's operator may have it read or write a path\nsend the bytes instead, as `surety put` does")
	}
	switch r.Method + " " + r.URL.EscapedPath() {
	case "GET /openapi.json", "GET /v1/status", "GET /v1/settings", "GET /v1/members", "GET /v1/health", "GET /v1/doctor",
		"POST /v1/put", "POST /v1/put-tree", "POST /v1/get", "GET /v1/content", "GET /v1/stat", "GET /v1/files", "POST /v1/verify",
		"POST /v1/put-all", "GET /v1/bags", "GET /v1/bag", "GET /v1/bag-files", "GET /v1/policies", "GET /v1/buckets", "GET /v1/bucket",
		"GET /v1/sanctions", "GET /v1/uploads", "GET /v1/upload-block", "POST /v1/quote", "GET /v1/credit", "GET /v1/rates",
		"GET /v1/names", "GET /v1/locate", "GET /v1/distributors", "GET /v1/families", "GET /v1/family-buckets", "GET /v1/family-bucket", "GET /v1/distribution-policies",
		"GET /v1/ipfs/peers", "GET /v1/ipfs/addrs",
		"POST /v1/feeds", "POST /v1/entries", "GET /v1/entries", "POST /v1/task", "POST /v1/task-offer", "POST /v1/task-result":
		return nil
	}
	return fault.Refused.Errorf("only the node's operator may do this, and not the members of its group")
}

func (s *Server) routeGroup(api *routes) {
	long(api, "POST put-tree", "Store the tree in a tar archive", func(w work, in *HowToPut) (client.File, error) {
		return s.node.PutArchive(w.ctx, in.Channel, w.body, in.options(), w.observe)
	})
}
