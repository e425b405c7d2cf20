package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

func channelOf(t *testing.T, n *proc.Node) client.Channel {
	t.Helper()
	return result[client.Status](t, n, "status").Channels[0]
}

func loseLedger(t *testing.T, n *proc.Node) {
	t.Helper()
	ledgers, err := filepath.Glob(filepath.Join(n.Home, "channels/*/ledger"))
	ok(t, err)
	ok(t, os.RemoveAll(ledgers[0]))
}

// recoverChannel asks until the members have noticed that the validators are gone.
func recoverChannel(t *testing.T, owner *proc.Node, args ...string) (token string) {
	t.Helper()
	eventually(t, "the ledger counts as halted", func() bool {
		o := owner.Run(t.Context(), nil, append([]string{"channel", "recover"}, args...)...)
		if o.Code != 0 && !strings.Contains(o.Stderr, "still makes blocks") {
			t.Fatalf("%+v", o)
		}
		token = strings.TrimSpace(o.Stdout)
		return o.Code == 0
	})
	return token
}

func TestChannelOutlivesItsSenior(t *testing.T) {
	providers, members := newChannel(t, 3, 1)
	senior, b, c, member := providers[0], providers[1], providers[2], members[0]
	oldPath, newPath := newFile(t, 1, 2*mib), newFile(t, 2, mib)
	old := result[client.File](t, senior, "put", oldPath).URI
	awaitHolders(t, member, old, 3)
	before, address := channelOf(t, b), result[client.Status](t, b, "status").Addrs[0]

	owner := restore(t, senior)
	fails(t, owner, 2, "--from", "channel", "recover")
	fails(t, senior, 5, "still makes blocks", "channel", "recover")
	fails(t, c, 5, "only the owner", "channel", "recover")
	fails(t, c, 5, "only the owner", "channel", "recover", "--from", address)
	fails(t, c, 3, "no recovery", "channel", "recover", "--accept")
	senior.Kill()
	ok(t, os.Rename(senior.Home, senior.Home+".lost"))

	token := recoverChannel(t, owner, "--from", address)
	fails(t, b, 2, "cut short", "channel", "recover", "--accept", token[:len(token)-9])
	must(t, b, "channel", "recover", "--accept", token)
	eventually(t, "status tells of the recovery", func() bool {
		return slices.ContainsFunc(channelOf(t, c).Warnings, func(w string) bool { return strings.Contains(w, "--accept") })
	})
	must(t, c, "channel", "recover", "--accept")
	must(t, member, "channel", "recover", "--accept", token)
	if after := channelOf(t, c); after.ID != before.ID || after.Height <= before.Height || after.State != "active" {
		t.Errorf("the channel was %+v, and is %+v", before, after)
	}
	getsBack(t, member, old, oldPath)
	fresh := result[client.File](t, member, "put", newPath).URI
	awaitHolders(t, member, fresh, 3)

	newcomer := newNode(t)
	ok(t, owner.Admit(t.Context(), newcomer, "member"))
	getsBack(t, newcomer, old, oldPath)
	getsBack(t, newcomer, fresh, newPath)
}

func TestLostLedgerComesBack(t *testing.T) {
	alone, _ := newChannel(t, 1, 0)
	ok(t, alone[0].Stop())
	loseLedger(t, alone[0])
	fails(t, alone[0], 6, "from a backup", "run", "--listen", "/ip4/127.0.0.1/tcp/0")

	providers, _ := newChannel(t, 2, 0)
	senior, other := providers[0], providers[1]
	uri := result[client.File](t, senior, "put", newFile(t, 1, 1000)).URI
	awaitHolders(t, other, uri, 2)
	killAtRest(t, senior, other)
	loseLedger(t, senior)
	ok(t, senior.Start(t.Context()))
	awaitHolders(t, senior, uri, 2)
	awaitHolders(t, senior, result[client.File](t, other, "put", newFile(t, 2, 1000)).URI, 2)
}
