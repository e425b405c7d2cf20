package importer

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/url"
	"os"
	"path/filepath"

	_ "modernc.org/sqlite" // the driver
)

// database calls use with a database of the source, if it has one of that name.
func (r *run) database(kind, name string, use func(db *sql.DB, path string) error) error {
	path, ok := r.has(name)
	if !ok {
		return nil
	}
	if size, err := regular(path); err != nil {
		r.damage(kind, path, err)
		return nil
	} else if size == 0 {
		return nil // made, and never written to
	}
	// Told that a file is immutable, SQLite takes no lock and makes no file beside
	// it. It also ignores a journal, so a database that has one is recovered in a copy.
	source := url.URL{Scheme: "file", Path: path, RawQuery: "mode=ro&immutable=1"}
	if resolved, journals := journalsOf(path); len(journals) > 0 {
		dir, err := os.MkdirTemp(r.Scratch, "import-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		source.Path, source.RawQuery = filepath.Join(dir, name), ""
		for _, suffix := range append(journals, "") {
			if err := copyFile(resolved+suffix, source.Path+suffix); err != nil {
				r.damage(kind, path, fmt.Errorf("cannot copy it to apply its journal: %w", err))
				return nil
			}
		}
	}
	db, err := sql.Open("sqlite", source.String())
	if err != nil {
		return err
	}
	defer db.Close()
	return use(db, path)
}

// journalsOf returns where a database really lies, and the suffixes of the
// journals beside it.
func journalsOf(path string) (resolved string, suffixes []string) {
	resolved, _ = filepath.EvalSymlinks(path) // it was just seen to exist
	for _, suffix := range []string{"-wal", "-journal"} {
		if size, _ := regular(resolved + suffix); size > 0 {
			suffixes = append(suffixes, suffix)
		}
	}
	return resolved, suffixes
}

func copyFile(from, to string) error {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer in.Close()
	out, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(out, in)
	return errors.Join(err, out.Close())
}

// rows yields the columns of each row as text, with NULL as nil. An error comes last.
func rows(ctx context.Context, db *sql.DB, query string, args ...any) iter.Seq2[[][]byte, error] {
	return func(yield func([][]byte, error) bool) {
		result, err := db.QueryContext(ctx, query, args...)
		if err != nil {
			yield(nil, unreadable(err))
			return
		}
		defer result.Close()
		columns, err := result.Columns()
		for err == nil && result.Next() {
			row, into := make([][]byte, len(columns)), make([]any, len(columns))
			for i := range row {
				into[i] = &row[i]
			}
			if err = result.Scan(into...); err == nil && !yield(row, nil) {
				return
			}
		}
		if err = errors.Join(err, result.Err()); err != nil {
			yield(nil, unreadable(err))
		}
	}
}

func unreadable(err error) error { return fmt.Errorf("the database cannot be read: %w", err) }
