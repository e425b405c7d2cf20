package node

import (
	"context"
	"io"

	"github.com/surety-store/surety/cas"
	"github.com/surety-store/surety/client"
	"github.com/surety-store/surety/internal/fault"
)

// markCARs notes in the inputs what o says about CAR files.
func markCARs(inputs []Input, o client.PutOptions) error {
	var root cas.Name
	if o.Root != "" {
		var err error
		switch root, err = cas.ParseName(o.Root); {
		case !o.CAR || len(inputs) > 1:
			return fault.Invalid.Errorf("--root chooses a DAG in one CAR file: give it with --car and one path")
		case err != nil || !root.CID.Defined() || len(root.Path) > 0:
			return fault.Invalid.Errorf("the root %.200q is not a CID", o.Root)
		}
	}
	for i := range inputs {
		inputs[i].car, inputs[i].root = o.CAR, root.CID
	}
	return nil
}

// getCAR is Get for a DAG that is wanted as a CAR file. Without an output, it only fetches.
func (n *Node) getCAR(ctx context.Context, on, uri string, o client.GetOptions, observe Observer) error {
	version := cas.CARVersion(o.CAR)
	return n.obtainDAG(ctx, on, uri, version, observe.phase("fetching"), func(place cas.Place) error {
		if o.Output == "" {
			return nil
		}
		return n.store.ExportCAR(ctx, place, version, o.Output, cas.ExportOptions{Overwrite: o.Overwrite, Progress: observe.phase("writing")})
	})
}

// CatCAR brings a DAG into the store, and writes it to w as a CAR file.
func (n *Node) CatCAR(ctx context.Context, on, uri string, version cas.CARVersion, w io.Writer) error {
	out := &countingWriter{Writer: w}
	return n.obtainDAG(ctx, on, uri, version, nil, func(place cas.Place) error {
		// Once a damaged block is mended, the file goes on from where it stopped.
		return n.store.WriteCAR(ctx, place, version, &skippingWriter{out, out.written})
	})
}

func (n *Node) obtainDAG(ctx context.Context, on, uri string, version cas.CARVersion, progress cas.Progress, deliver func(cas.Place) error) error {
	if err := version.Validate(); err != nil {
		return err
	}
	t, err := n.resolve(ctx, on, uri, keeping)
	if err != nil {
		return err
	}
	if t.dir != nil {
		return fault.Invalid.Errorf("%s is a directory whose files are stored one by one, and has no DAG\nget it with -o, and put that folder", t.uri)
	}
	return n.obtain(ctx, on, t.name, nil, progress, deliver)
}

// skippingWriter drops the first bytes that it is given.
type skippingWriter struct {
	w    io.Writer
	skip int64
}

func (s *skippingWriter) Write(p []byte) (int, error) {
	skipped := int(min(s.skip, int64(len(p))))
	s.skip -= int64(skipped)
	n, err := s.w.Write(p[skipped:])
	return skipped + n, err
}
