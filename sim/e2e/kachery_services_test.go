package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/surety-store/surety/sim/internal/proc"
)

func TestKacheryFeeds(t *testing.T) {
	reader, writer := newKacheryLab(t)
	feed := kacheryReply[struct{ FeedID string }](writer, "/feed/createFeed", `{}`).FeedID
	ref := fmt.Sprintf(`"feedId":%q,"subfeedHash":%q`, feed, hashOfText("log"))
	watch := func(channel string, position int, more string) string {
		return fmt.Sprintf(`{"subfeedWatches":{"w":{%s,"channelName":%q,"position":%d}},%s}`, ref, channel, position, more)
	}
	const route = "/feed/watchForNewMessages"
	reader.expect("/feed/getFeedInfo", "{"+ref+"}", `{"success":true,"isWriteable":false}`)
	reader.expect("/feed/getNumLocalMessages", "{"+ref+"}", `{"success":true,"numMessages":0}`)
	writer.expect(route, watch("*local*", 0, `"waitMsec":0.5`), `{"success":true,"messages":{"w":[]}}`)

	// A watch may begin before the channel has heard of the feed.
	heard := make(chan string, 1)
	go func() {
		_, reply := reader.try(route, watch("lab", 0, `"waitMsec":120000,"maxNumMessages":1`))
		heard <- reply
	}()
	const first = `{"n":9007199254740993,"s":"é<"}`
	writer.post("/feed/appendMessages", "{"+ref+`,"messages":[`+first+`,{"n": 1},[2]]}`)
	if got := <-heard; got != `{"success":true,"messages":{"w":[`+first+"]}}\n" {
		t.Errorf("the watch got %s", got)
	}
	reader.expect(route, watch("lab", 1, `"waitMsec":0`), `{"success":true,"messages":{"w":[{"n":1},[2]]}}`)
	writer.expect(route, watch("*local*", 2, `"waitMsec":0`), `{"success":true,"messages":{"w":[[2]]}}`)
	writer.expect("/feed/getNumLocalMessages", "{"+ref+"}", `{"success":true,"numMessages":3}`)
	if got := must(t, reader.Node, "feed", "read", "feed://"+feed+"/log"); !strings.HasPrefix(got, first+"\n") {
		t.Errorf("feed read gave %q", got)
	}

	type signed struct {
		Messages map[string][]struct {
			Signature string
			Body      struct {
				MessageNumber     int
				PreviousSignature string
			}
		}
	}
	all := kacheryReply[signed](reader, route, watch("lab", 0, `"signed":true`)).Messages["w"]
	one := kacheryReply[signed](reader, route, watch("lab", 1, `"signed":true,"maxNumMessages":1`)).Messages["w"]
	if len(all) != 3 || len(one) != 1 || one[0] != all[1] || one[0].Body.MessageNumber != 1 ||
		len(all[0].Signature) != 128 || one[0].Body.PreviousSignature != all[0].Signature {
		t.Errorf("signed messages: %+v, then %+v", all, one)
	}
	if status, _ := reader.try("/feed/appendMessages", "{"+ref+`,"messages":[{}]}`); status == 200 {
		t.Error("a reader appended")
	}
	writer.post("/feed/deleteFeed", "{"+ref+"}")
	writer.expect("/feed/getNumLocalMessages", "{"+ref+"}", `{"success":true,"numMessages":0}`)
	// As on a restored home, the key comes back from the holders.
	writer.expect("/feed/getFeedInfo", "{"+ref+"}", `{"success":true,"isWriteable":true}`)
	unsent := fmt.Sprintf(`{"feedId":%q}`, kacheryReply[struct{ FeedID string }](writer, "/feed/createFeed", `{}`).FeedID)
	writer.post("/feed/deleteFeed", unsent)
	writer.expect("/feed/getFeedInfo", unsent, `{"success":true,"isWriteable":false}`)
}

type kacheryTask struct {
	TaskID, TaskHash, Status, TaskResultURL, ErrorMessage string
	Kwargs                                                json.RawMessage
}

// poll is one round of a backend that serves a function of each type, named after it.
func (k *kacheryUser) poll(msec int) []kacheryTask {
	k.t.Helper()
	var functions []string
	for _, kind := range []string{"pure-calculation", "query", "action"} {
		functions = append(functions, fmt.Sprintf(`{"channelName":"lab","taskFunctionId":%q,"taskFunctionType":%[1]q}`, kind))
	}
	body := fmt.Sprintf(`{"taskFunctions":[%s],"backendId":null,"timeoutMsec":%d}`, strings.Join(functions, ","), msec)
	return kacheryReply[struct{ RequestedTasks []kacheryTask }](k, "/task/registerTaskFunctions", body).RequestedTasks
}

// serveOne takes the next task, uploads a result if there is one, and gives the status.
func (k *kacheryUser) serveOne(result, status string) kacheryTask {
	k.t.Helper()
	tasks := k.poll(120_000)
	if len(tasks) != 1 {
		k.t.Fatalf("the backend got %v", tasks)
	}
	if result != "" {
		body := fmt.Sprintf(`{"channelName":"lab","taskId":%q,"size":%d}`, tasks[0].TaskHash, len(result))
		url := kacheryReply[struct{ SignedURL string }](k, "/task/createSignedTaskResultUploadUrl", body).SignedURL
		for _, want := range []int{200, 403} { // it works once
			if got, reply := k.send("PUT", url, result); got != want {
				k.t.Fatalf("upload: %d %s; want %d", got, reply, want)
			}
		}
	}
	k.post("/task/updateTaskStatus", fmt.Sprintf(`{"channelName":"lab","taskId":%q,"status":"running"}`, tasks[0].TaskID))
	k.post("/task/updateTaskStatus", fmt.Sprintf(`{"channelName":"lab","taskId":%q,%s}`, tasks[0].TaskID, status))
	return tasks[0]
}

// ask requests a task, and returns a function that waits for its result or its error.
func (k *kacheryUser) ask(function, kind, args string) func() string {
	k.t.Helper()
	common := fmt.Sprintf(`"channelName":"lab","taskFunctionType":%q`, kind)
	task := kacheryReply[kacheryTask](k, "/task/requestTask", fmt.Sprintf(`{%s,"taskFunctionId":%q,"taskKwargs":%s,"timeoutMsec":0}`, common, function, args))
	return func() string {
		k.t.Helper()
		end := kacheryReply[kacheryTask](k, "/task/waitForTaskResult", fmt.Sprintf(`{%s,"taskId":%q,"taskResultUrl":null,"timeoutMsec":120000.0}`, common, task.TaskID))
		if end.Status != "finished" || task.TaskResultURL == "" {
			return strings.TrimSpace(end.Status + " " + end.ErrorMessage)
		}
		_, reply := k.send("GET", task.TaskResultURL+"?cb=$abc", "")
		return strings.TrimSpace(reply)
	}
}

func TestKacheryTasks(t *testing.T) {
	asker, backend := newKacheryLab(t)
	const finished = `"status":"finished"`
	has := func(got, want string) {
		t.Helper()
		if !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	has(asker.ask("nothing", "query", `{}`)(), "error")
	if status, _ := asker.send("GET", asker.url+"/task/result/GUESSED", ""); status != 404 {
		t.Errorf("a guessed result: %d", status)
	}

	backend.poll(0)
	wait := asker.ask("pure-calculation", "pure-calculation", `{"x":2}`)
	task := backend.serveOne(`{"y":4}`, finished)
	has(task.TaskHash, hashOfText(`{"functionId":"pure-calculation","kwargs":{"x":2}}`))
	has(string(task.Kwargs), `{"x":2}`)
	has(wait(), `{"y":4}`)
	has(asker.ask("pure-calculation", "pure-calculation", `{"x":2.0}`)(), `{"y":4}`) // from the cache: no one polls

	for _, answer := range []string{`"first"`, `"second"`} {
		wait = asker.ask("query", "query", `{}`)
		backend.serveOne(answer, finished)
		has(wait(), answer)
	}
	wait = asker.ask("action", "action", `{}`)
	backend.serveOne("", finished)
	has(wait(), "finished")
	wait = asker.ask("action", "action", `{}`)
	backend.serveOne("", `"status":"error","errorMessage":"out of paper"`)
	has(wait(), "out of paper")
	backend.refuses("/task/createSignedTaskResultUploadUrl", `{"channelName":"lab","size":1,"taskId":"`+task.TaskHash+`"}`, 404, "ahead of its request")

	// The command line asks a kachery backend, and serves a kachery client.
	ran := make(chan proc.Outcome, 1)
	go func() { ran <- asker.Run(t.Context(), nil, "task", "run", "query", "--args", `{"z":1}`) }()
	backend.serveOne(`[1,2]`, finished)
	has((<-ran).Stdout, `[1,2]`)
	server, err := proc.Spawn(asker.Command(t.Context(), "task", "serve", "echo", "--type", "query", "--", "cat"), t.TempDir()+"/log")
	ok(t, err)
	defer server.Kill()
	eventually(t, "the command is served", func() bool { return backend.ask("echo", "query", `{"a":"b"}`)() == `{"a":"b"}` })
}
