package e2e

import (
	"slices"
	"testing"

	"github.com/surety-store/surety/client"
)

func TestPermissionsByInviteAndByMember(t *testing.T) {
	providers, _ := newChannel(t, 1, 0)
	owner, guest, path := providers[0], newNode(t), newFile(t, 1, 1000)
	uri := result[client.File](t, owner, "put", path).URI
	fails(t, owner, 2, "no permission", "invite", "--deny", "fly")
	must(t, guest, "join", result[client.Invite](t, owner, "invite", "--deny", "provideFiles,provide-tasks").Token)
	if got := memberOf(t, guest, guest).Permissions; !slices.Equal(got, []string{"request-files", "request-feeds", "provide-feeds", "request-tasks"}) {
		t.Errorf("the guest has %v", got)
	}
	fails(t, guest, 5, "provide-files", "put", newFile(t, 2, 10))
	fails(t, guest, 5, "provide-files", "share", newFile(t, 3, 10))
	fails(t, guest, 5, "owner", "members", "grant", guest.ID, "all")
	must(t, guest, "cat", uri)

	must(t, owner, "members", "revoke", guest.ID, "request-files")
	fails(t, guest, 5, "request-files", "cat", uri)
	must(t, owner, "members", "grant", guest.ID, "all")
	must(t, guest, "put", newFile(t, 2, 10))
	getsBack(t, guest, uri, path)
}
