package main

import (
	"context"
	"fmt"
)

const (
	copiedSize = 60_000_000
	// A provider can pass an upload on to two others as fast as it comes.
	uploaderRate, providerRate = 20_000_000, 40_000_000
)

// timeCopying shows whether holders copy an upload while its liaison still receives it.
// If they do, a put takes little longer than its uploader needs to send the file once.
func timeCopying(ctx context.Context, o options, dir string) error {
	s, err := startProviders(ctx, o.surety, dir, 3)
	defer s.stop()
	if err != nil {
		return err
	}
	if s.uploader, err = s.add(ctx, "uploader", "member", nil); err != nil {
		return err
	}
	// The first put makes the account's bag, and shows that the nodes are connected again.
	first, b := s.object(fileInput(dir, treeFileSize)), s.object(fileInput(dir, copiedSize))
	err = steps(
		func() error { return limitSending(ctx, providerRate, s.providers...) },
		func() error { return limitSending(ctx, uploaderRate, s.uploader) },
		first.renew, first.put(ctx), first.heldBy(ctx, 3),
	)
	if err != nil {
		return err
	}
	var t sheet
	job := fmt.Sprintf("`put` of %d MB", copiedSize/1_000_000)
	if err := inRounds(o.rounds, b.renew, turn(t.timed(job, s.program(), b.put(ctx)), b.heldBy(ctx, 3))); err != nil {
		return err
	}
	note("Holders copy while the liaison receives. A member with a `send-limit` of %d MB a second puts a file on three providers with %d MB each.",
		uploaderRate/1_000_000, providerRate/1_000_000)
	printHeader("Job", "Seconds", "Its size divided by the uploader's limit")
	printRow(job, t.find(job, bySurety).spread(), figure(float64(copiedSize)/uploaderRate))
	return nil
}
