package tasks

import (
	"context"
	"crypto/ed25519"
	"crypto/sha1"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/fault"
)

func task(t *testing.T, f Function, args string) Task {
	t.Helper()
	task, err := NewTask(f, []byte(args))
	if err != nil {
		t.Fatal(err)
	}
	return task
}

func TestFingerprintIsKacherys(t *testing.T) {
	data, err := os.ReadFile("testdata/kachery.json")
	var cases []struct{ Function, Args, Canonical, Fingerprint string }
	if err = errors.Join(err, json.Unmarshal(data, &cases)); err != nil || len(cases) != 6 {
		t.Fatal(len(cases), err)
	}
	for _, c := range cases {
		got, err := Fingerprint(c.Function, []byte(c.Args))
		if err != nil || got.String() != c.Fingerprint || got != sha1.Sum([]byte(c.Canonical)) {
			t.Errorf("%s of %s gave %s (%v), want %s", c.Function, c.Args, got, err, c.Fingerprint)
		}
	}
}

func TestDigestTellsApartWhatTheFingerprintRounds(t *testing.T) {
	f := Function{ID: "f"}
	a, b := task(t, f, `{"n":9007199254740992}`).id, task(t, f, `{"n":9007199254740993}`).id
	if a.Fingerprint != b.Fingerprint || a.Digest == b.Digest || a.key() == b.key() {
		t.Errorf("%s and %s", a.key(), b.key())
	}
	if task(t, f, `{"a":1000.0,"b":"é"}`).id != task(t, f, "{ \"b\":\"\\u00e9\",\n\"a\":1000 }").id {
		t.Error("spelling changed the task")
	}
}

func TestBadRequests(t *testing.T) {
	nested := func(depth int) string { return strings.Repeat(`{"a":`, depth) + "1" + strings.Repeat("}", depth) }
	sized := func(size int) string { return `{"a":"` + strings.Repeat("x", size-8) + `"}` }
	task(t, Function{ID: strings.Repeat("a", maxName)}, nested(maxDepth))
	task(t, Function{ID: "@a-b_c.1"}, sized(MaxArgs))
	for _, args := range []string{"[]", "1", " ", "{", `{},"functionId":"g"`, "{\"a\":\"\xff\"}", nested(maxDepth + 1), sized(MaxArgs + 1)} {
		if _, err := NewTask(Function{ID: "f"}, []byte(args)); !errors.Is(err, fault.Invalid) {
			t.Errorf("%.20q gave %v", args, err)
		}
	}
	for _, f := range []Function{{}, {ID: "a..b"}, {ID: `a"`}, {ID: "a\n"}, {ID: strings.Repeat("a", maxName+1)}, {ID: "a", Type: "pure"}} {
		if _, err := NewTask(f, nil); !errors.Is(err, fault.Invalid) {
			t.Errorf("%.20q gave %v", f, err)
		}
	}
}

func TestAResultAnswersOneRequestOnly(t *testing.T) {
	key, channel := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), bond.ChannelID{1}
	about := task(t, Function{ID: "f", Type: Query}, `{}`).subject([]byte("nonce"))
	good := newRecord(key, channel, about, []byte("1"))
	if err := good.verify(channel, about); err != nil {
		t.Fatal(err)
	}
	if good.verify(bond.ChannelID{2}, about) == nil {
		t.Error("it passed on another channel")
	}
	if newRecord(key, channel, about, []byte("\x1b[2J")).verify(channel, about) == nil {
		t.Error("a signed result that is not JSON passed")
	}
	for name, change := range map[string]func(*record){
		"result":      func(r *record) { r.Result = []byte("2") },
		"signer":      func(r *record) { r.Signer[0]++ },
		"fingerprint": func(r *record) { r.Subject.Task.Fingerprint[0]++ },
		"digest":      func(r *record) { r.Subject.Task.Digest[0]++ },
		"type":        func(r *record) { r.Subject.Type = Pure },
		"nonce":       func(r *record) { r.Subject.Nonce = []byte("other") },
	} {
		r := good
		if change(&r); !errors.Is(r.verify(channel, r.Subject), fault.Corrupt) {
			t.Errorf("it passed with another %s", name)
		}
	}
	if about.Nonce = []byte("later"); good.verify(channel, about) == nil {
		t.Error("it passed as the answer to a later request")
	}
}

// ask starts a request, and returns once it waits.
func ask(ctx context.Context, d *Desk, t Task) <-chan error {
	outcome := make(chan error, 1)
	go func() {
		_, err := d.Run(ctx, t, News{func(string) {}, func() {}})
		outcome <- err
	}()
	synctest.Wait()
	return outcome
}

func offer(t *testing.T, d *Desk, f Function) *Offer {
	t.Helper()
	o, err := d.Offer([]Function{f})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(o.Close)
	return o
}

func TestIdenticalCalculationsShareAJobUntilTheLastLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, f := &Desk{}, Function{ID: "f", Type: Pure}
		o := offer(t, d, f)
		early, leave := context.WithCancel(t.Context())
		first, second := ask(early, d, task(t, f, `{}`)), ask(t.Context(), d, task(t, f, `{ }`))
		job, _ := o.Next(t.Context())
		leave()
		if err := <-first; !errors.Is(err, context.Canceled) {
			t.Error(err)
		}
		if err := errors.Join(job.Finish([]byte("1")), <-second); err != nil {
			t.Error(err)
		}
		alone, leave := context.WithCancel(t.Context())
		ask(alone, d, task(t, f, `{}`))
		job, _ = o.Next(t.Context())
		leave()
		<-job.Done()
	})
}

func TestQueueIsBoundedAndOnlyATakenActionIsInDoubt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, f := &Desk{}, Function{ID: "f", Type: Action}
		o := offer(t, d, f)
		if _, err := d.Offer([]Function{{ID: "f", Type: Query}}); !errors.Is(err, fault.Invalid) {
			t.Errorf("a second type gave %v", err)
		}
		var outcomes []<-chan error
		for i := range maxQueued {
			outcomes = append(outcomes, ask(t.Context(), d, task(t, f, fmt.Sprintf(`{"i":%d}`, i))))
		}
		if err := <-ask(t.Context(), d, task(t, f, `{}`)); !isDeclined(err) || !errors.Is(err, fault.Unavailable) {
			t.Errorf("one too many gave %v", err)
		}
		if job, _ := o.Next(t.Context()); string(job.Args) != `{"i":0}` {
			t.Errorf("the first job has %s", job.Args)
		}
		o.Close()
		for i, outcome := range outcomes {
			if err := <-outcome; isDeclined(err) != (i > 0) || strings.Contains(err.Error(), "unknown") != (i == 0) {
				t.Errorf("request %d gave %v", i, err)
			}
		}
		if err := <-ask(t.Context(), d, task(t, f, `{}`)); !errors.Is(err, ErrNoServer) {
			t.Errorf("after Close: %v", err)
		}
	})
}

func TestExecute(t *testing.T) {
	for _, c := range []struct{ kind, script, result, failure string }{
		{Query, `printf '\357\273\277{ "a" : 1.0 }\r\n'`, `{"a":1.0}`, ""},
		{Action, `true`, `null`, ""},
		{Query, `true`, "", "not JSON"},
		{Query, `echo 1 2; echo why >&2`, "", "why"},
		{Query, `echo 1; seq 10000 >&2; exit 7`, "", "9999\n10000"},
		{Query, `yes`, "", "over the limit of 16MiB"},
	} {
		result, err := Execute(t.Context(), []string{"sh", "-c", c.script}, c.kind, make([]byte, MaxArgs))
		if words := fmt.Sprint(err); string(result) != c.result || (err == nil) != (c.failure == "") || !strings.Contains(words, c.failure) || len(words) > maxFailure {
			t.Errorf("%s gave %q, %v", c.script, result, err)
		}
	}
}
