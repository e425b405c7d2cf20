package importer

import (
	"crypto/ed25519"
	"database/sql"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/feeds"
	"github.com/surety-store/surety/internal/kachery/canon"
)

const (
	messageTable = "CREATE TABLE subfeedMessages (feedId TEXT NOT NULL, subfeedHash TEXT NOT NULL, position INTEGER NOT NULL, message TEXT, PRIMARY KEY (feedId, subfeedHash, position)) WITHOUT ROWID"
	mutableTable = "CREATE TABLE mutables (sha1 TEXT PRIMARY KEY NOT NULL, key TEXT, value TEXT) WITHOUT ROWID"
)

type feedValues struct {
	Seed, Feed, Subfeed string
	Chains              map[string][]struct {
		Input, Body, SHA1, Signature, Row, Unsorted string
		Time                                        int64
	}
}

func (v feedValues) ref(subfeed string) feeds.Ref {
	return feeds.Ref{Feed: must(feeds.ParseID(v.Feed)), Subfeed: feeds.Subfeed(must(cas.ParseSHA1(subfeed)))}
}

func (v feedValues) rows(subfeed string, rows ...string) string {
	for i, row := range rows {
		rows[i] = insert("subfeedMessages", v.Feed, subfeed, strconv.Itoa(i), row)
	}
	return strings.Join(rows, ";")
}

func pair(key, value string) string { return insert("mutables", hashOf(key), key, value) }

func TestChainsThatKacherySigned(t *testing.T) {
	v := golden[feedValues]("feed.json")
	equal(t, "chains", len(v.Chains), 3)
	for name, chain := range v.Chains {
		m := newMove(t)
		m.database("feeds.db", messageTable, v.rows(v.Subfeed, chain[0].Row, chain[1].Row, chain[2].Row))
		m.write("feeds/"+fan(v.Feed)+"/subfeeds/"+fan(hashOf("early"))+"/messages", chain[0].Unsorted+"\n"+chain[1].Unsorted+"\r\n\n"+chain[2].Unsorted)
		r := m.run()
		equal(t, name, r.Entries, client.ImportCount{Added: 6})
		equal(t, name, r.Subfeeds[0], client.ImportedFeed{URI: "feed://" + v.Feed + "/~" + hashOf("default"), Entries: 3})
		for _, subfeed := range []string{v.Subfeed, hashOf("early")} {
			for i, e := range m.feeds.entries[v.ref(subfeed)] {
				equal(t, "message", string(e.Message), string(must(canon.JSON([]byte(chain[i].Input)))))
				equal(t, "time", e.Time, chain[i].Time)
				body, signature, _ := open([]byte(chain[i].Unsorted))
				equal(t, "body", string(must(canon.JSON(body))), chain[i].Body)
				equal(t, "its hash", hashOf(chain[i].Body), chain[i].SHA1)
				equal(t, "signature", signature, chain[i].Signature)
			}
		}
		m.feeds.offered = 0
		equal(t, "again", m.run().Entries, client.ImportCount{Present: 6})
		equal(t, "entries checked again", m.feeds.offered, 2)
	}
}

func TestChainIsKeptUpToItsFirstBadEntry(t *testing.T) {
	m, v := newMove(t), golden[feedValues]("feed.json")
	good, legacy := v.Chains["prehash"], v.Chains["legacy"]
	m.database("feeds.db", messageTable,
		v.rows(hashOf("changed"), good[0].Row, strings.Replace(good[1].Row, "<b>", "<i>", 1), good[2].Row),
		v.rows(hashOf("gap"), good[0].Row, good[2].Row),
		v.rows(hashOf("spliced"), good[0].Row, legacy[1].Row),
		v.rows(hashOf("torn"), good[0].Row, good[1].Row, good[2].Row[:50]),
		v.rows(hashOf("forked"), good[0].Row),
		v.rows("nonsense", good[0].Row))
	m.feeds.entries[v.ref(hashOf("forked"))] = []feeds.Entry{{Message: []byte("1")}, {Message: []byte("2")}}
	for range 2 {
		m.run("entry 1 and those after it are left out: its signature", "message 2 is in its place", "does not follow", "entry 2 and", "conflict", "nonsense")
		for name, want := range map[string]int{"changed": 1, "gap": 1, "spliced": 1, "torn": 2} {
			equal(t, name, len(m.feeds.entries[v.ref(hashOf(name))]), want)
		}
	}
}

func TestChainThatGrewSinceTheLastImport(t *testing.T) {
	m, v := newMove(t), golden[feedValues]("feed.json")
	key := ed25519.NewKeyFromSeed(must(hex.DecodeString(v.Seed)))
	signed := func(n int) string {
		rows, previous := make([]string, n), ""
		for i := range rows {
			// A lone surrogate is signed as kachery wrote it.
			body := fmt.Sprintf(`{"message":["\ud800"],"messageNumber":%d,%s"timestamp":1}`, i, previous)
			signature := ed25519.Sign(key, []byte(body))
			rows[i], previous = fmt.Sprintf(`{"body":%s,"signature":"%x"}`, body, signature), fmt.Sprintf(`"previousSignature":"%x",`, signature)
		}
		return v.rows(v.Subfeed, rows...)
	}
	m.database("feeds.db", messageTable, signed(12))
	m.run()
	m.database("feeds.db", messageTable, signed(batchEntries+20))
	equal(t, "entries", m.run().Entries, client.ImportCount{Added: batchEntries + 8, Present: 12})
}

func TestMutables(t *testing.T) {
	m, v := newMove(t), golden[feedValues]("feed.json")
	config := func(feed string) string { return `{"feedId":"` + feed + `","type":"feedConfig"}` }
	secret, named := `{"feedId":"`+v.Feed+`","privateKey":"`+v.Seed+`"}`, `{"feed_name":"myfeed","type":"feed_id_for_name"}`
	stranger := strings.Repeat("ab", 32)
	m.database("mutables.db", mutableTable,
		pair(`"plain"`, `{"n":1}`), pair(`"mine"`, `"old"`), pair(named, `"`+v.Feed+`"`), pair(authCodesKey, `["code"]`),
		pair(config(v.Feed), secret), pair(config(stranger), secret),
		pair(`"torn"`, `{"n":`), insert("mutables", hashOf(`"was"`), `"is"`, "1"), "INSERT INTO mutables VALUES ('00', NULL, NULL)")
	m.write("mutables/@folder/key", "téxt")
	must(m.target.Mutables.Set([]byte(`"mine"`), []byte(`"new"`), true))

	damage := []string{"key of its feed", "not JSON", `"is"`, "filed under"}
	r := m.run(damage...)
	equal(t, "mutables", r.Mutables, client.ImportCount{Added: 3, Present: 1})
	equal(t, "differ", r.Differ, 1)
	equal(t, "the key is adopted", m.feeds.keys[must(feeds.ParseID(v.Feed))], true)
	equal(t, "the secret is shown", strings.Contains(fmt.Sprint(r), v.Seed), false)
	equal(t, "again", m.run(damage...).Mutables, client.ImportCount{Present: 4})
	for key, want := range map[string]string{
		`"plain"`: `{"n":1}`, `"mine"`: `"new"`, named: `"` + v.Feed + `"`, `"@folder/key"`: `"téxt"`,
		config(v.Feed): "", config(stranger): "", authCodesKey: "",
	} {
		value, _, err := m.target.Mutables.Get([]byte(key))
		check(err)
		equal(t, key, string(value), want)
	}
}

// The files are copied while a writer has them open, as a crash would leave them.
func TestDatabaseWithAJournal(t *testing.T) {
	for suffix, script := range map[string]string{
		"-wal": "PRAGMA journal_mode=WAL;" + mutableTable + ";" + pair(`"k"`, "1"),
		"-journal": mutableTable + ";" + pair(`"k"`, "1") + ";PRAGMA cache_size=1;BEGIN;UPDATE mutables SET value='2';" +
			pair(`"spills"`, `"`+strings.Repeat("x", 1<<20)+`"`),
	} {
		m, path := newMove(t), filepath.Join(t.TempDir(), "mutables.db")
		db := must(sql.Open("sqlite", path))
		conn := must(db.Conn(t.Context()))
		must(conn.ExecContext(t.Context(), script))
		m.write("mutables.db", string(must(os.ReadFile(path))))
		m.write("mutables.db"+suffix, string(must(os.ReadFile(path+suffix))))
		check(conn.Close())
		check(db.Close())
		equal(t, suffix, m.run().Mutables, client.ImportCount{Added: 1})
		value, _, _ := m.target.Mutables.Get([]byte(`"k"`))
		equal(t, suffix, string(value), "1")
	}
}

func TestDamagedDatabaseStopsNothingElse(t *testing.T) {
	m := newMove(t)
	m.store("file")
	m.write("feeds.db", strings.Repeat("not a database", 100))
	m.database("mutables.db", "CREATE TABLE other (a)")
	equal(t, "files", m.run("feeds.db", "mutables.db").Files.Added, 1)
}
