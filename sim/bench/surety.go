package main

import (
	"context"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/sim/internal/proc"
)

// surety is a channel of real nodes, with their default settings. The first is its owner.
type surety struct {
	binary, dir      string
	nodes            []*proc.Node
	providers        []*proc.Node
	uploader, reader *proc.Node
}

// startProviders makes a channel with no other member. The first provider uploads.
// Stop the result also after an error.
func startProviders(ctx context.Context, binary, dir string, providers int) (*surety, error) {
	s := &surety{binary: binary, dir: dir}
	for i := range providers {
		n, err := s.add(ctx, fmt.Sprint("provider-", i+1), "provider", nil)
		if err != nil {
			return s, err
		}
		s.providers = append(s.providers, n)
	}
	s.uploader = s.providers[0]
	return s, nil
}

// startPair makes a channel of one provider, which uploads, and a reader.
func startPair(ctx context.Context, binary, dir string) (*surety, error) {
	s, err := startProviders(ctx, binary, dir, 1)
	if err == nil {
		s.reader, err = s.add(ctx, "reader", "member", nil)
	}
	return s, err
}

// startSurety makes a channel of providers, and two members that upload and read.
func startSurety(ctx context.Context, binary, dir string, providers int) (*surety, error) {
	s, err := startProviders(ctx, binary, dir, providers)
	if err == nil {
		s.uploader, err = s.add(ctx, "uploader", "member", nil)
	}
	if err == nil {
		s.reader, err = s.add(ctx, "reader", "member", nil)
	}
	return s, err
}

// add starts a node within a command, if one is given, and has it join.
func (s *surety) add(ctx context.Context, name, role string, within []string) (*proc.Node, error) {
	n, err := proc.Init(ctx, s.binary, filepath.Join(s.dir, name))
	if err != nil {
		return nil, err
	}
	n.Within, s.nodes = within, append(s.nodes, n)
	if err := n.Start(ctx); err != nil {
		return nil, err
	} else if len(s.nodes) == 1 {
		return n, command(ctx, n, "channel", "create", "bench")()
	}
	return n, s.nodes[0].Admit(ctx, n, role)
}

func (s *surety) stop() {
	for _, n := range s.nodes {
		n.Kill()
	}
}

func (s *surety) program() program {
	p := program{name: bySurety}
	for _, n := range s.nodes {
		p.servers = append(p.servers, n.Process)
	}
	return p
}

// command returns a step that gives a command.
func command(ctx context.Context, n *proc.Node, args ...string) func() error {
	return func() error { return execute(n.Command(ctx, args...)) }
}

// execute runs a command, and puts what it wrote on stderr in its error.
func execute(cmd *exec.Cmd) error {
	var stderr strings.Builder
	cmd.Stderr = &stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s: %w: %s", cmd, err, &stderr)
	}
	return nil
}

// output has a command write to whatever it is given.
func output(cmd *exec.Cmd) func(io.Writer) error {
	return func(w io.Writer) error {
		cmd.Stdout = w
		return execute(cmd)
	}
}

// object is an input on its way through a channel. Its methods return steps.
type object struct {
	*surety
	input
	uri    string
	stored string // the reader's copy
}

func (s *surety) object(in input) *object { return &object{surety: s, input: in} }

func (b *object) put(ctx context.Context, flags ...string) func() error {
	return func() error {
		file, err := proc.JSON[client.File](ctx, b.uploader, slices.Concat([]string{"put", b.path}, flags)...)
		b.uri = file.URI
		return err
	}
}

// heldBy waits until so many holders have accepted it.
func (b *object) heldBy(ctx context.Context, holders int) func() error {
	return func() error {
		c, err := client.Open(b.uploader.Home)
		if err != nil {
			return err
		}
		defer c.Close()
		return b.uploader.Await(ctx, func() bool {
			f, _ := c.Stat(ctx, b.uri)
			return len(f.Holders) == holders
		})
	}
}

func (b *object) get(ctx context.Context, flags ...string) func() error {
	return func() error {
		got, err := proc.JSON[client.Location](ctx, b.reader, slices.Concat([]string{"get", b.uri}, flags)...)
		b.stored = got.Path
		return err
	}
}

func (b *object) checkStored() error { return b.equals(b.stored) }

// remove gives `rm` on some nodes.
func (b *object) remove(ctx context.Context, nodes ...*proc.Node) func() error {
	return func() error {
		for _, n := range nodes {
			if err := command(ctx, n, "rm", b.uri)(); err != nil {
				return err
			}
		}
		return nil
	}
}

// emptied waits until no node stores anything, so that no job finds its bytes there already.
func (s *surety) emptied(ctx context.Context) func() error {
	return func() error {
		for _, n := range s.nodes {
			err := n.Await(ctx, func() bool {
				status, err := proc.JSON[client.Status](ctx, n, "status")
				return err == nil && status.Used == 0
			})
			if err != nil {
				return fmt.Errorf("%s does not free what was removed: %w", filepath.Base(n.Home), err)
			}
		}
		return nil
	}
}
