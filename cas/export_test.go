package cas

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func TestExportOverwritesOnlyWhenAsked(t *testing.T) {
	s, entries := newStore(t), tree{"new": string(random(1, 100_000))}
	o := putPath(t, s, writeTree(t, entries), mine)
	folder, file := placeOf(s, o), placeOf(s, o, "new")
	before := tree{"dir/old": "old", "file": "old", "link": "-> dir/old", "dangling": "-> nowhere", "hollow": aFolder}
	out := writeTree(t, before)
	export := func(p Place, name string, overwrite bool) error {
		return s.Export(t.Context(), p, filepath.Join(out, name), ExportOptions{Overwrite: overwrite})
	}
	for _, name := range []string{"dir", "file", "link", "dangling", "hollow"} {
		for _, p := range []Place{file, folder} {
			if err := export(p, name, false); fault.Of(err) != fault.Invalid || !errors.Is(err, fs.ErrExist) {
				t.Fatalf("%s: got %v", name, err)
			}
		}
	}
	wantKind(t, export(file, "dir", true), fault.Invalid, "is a folder")
	wantKind(t, export(file, "absent/file", true), fault.Invalid, "absent")
	for _, own := range []string{s.home, filepath.Dir(s.home), s.path(indexDir), s.path(sha1Dir, "x")} {
		wantKind(t, s.Export(t.Context(), folder, own, ExportOptions{Overwrite: true}), fault.Invalid, "the store")
	}

	stored := must(s.Path(t.Context(), file))
	flip(stored, 0)
	wantKind(t, export(folder, "dir", true), fault.Corrupt)
	wantKind(t, export(file, "fresh", false), fault.Corrupt)
	wantTree(t, out, before)
	flip(s.path(quarantineDir, filepath.Base(stored)), 0)
	check(s.Check(t.Context(), folder.CID, nil))

	check(export(file, "link", true))
	wantFile(t, filepath.Join(out, "dir/old"), []byte("old"))
	check(export(file, "file", true))
	check(export(folder, "dir", true))
	data := entries["new"]
	wantTree(t, out, tree{"dir/new": data, "file": data, "link": data, "dangling": "-> nowhere", "hollow": aFolder})
	info := must(os.Stat(filepath.Join(out, "dir/new")))
	equal(t, "a writable copy", info.Mode()&0o200 != 0 && !os.SameFile(info, must(os.Stat(stored))), true)
	wantTree(t, s.path(tmpDir), nil)
}

func TestExportKeepsWhatAppearsMeanwhile(t *testing.T) {
	s, out := newStore(t), t.TempDir()
	dest := filepath.Join(out, "dest")
	err := s.Export(t.Context(), placeOf(s, putBytes(t, s, []byte("ours"), mine)), dest, ExportOptions{
		Progress: func(int64, int64) { check(os.WriteFile(dest, []byte("theirs"), 0o600)) },
	})
	equal(t, "refused", errors.Is(err, fs.ErrExist), true)
	wantTree(t, out, tree{"dest": "theirs"})
}

// Fetch keeps such trees out of the store. Unpacking does not rely on that.
func TestUnpackingStaysInside(t *testing.T) {
	dag := blocks{}
	hostile := hostileDAGs(dag)
	delete(hostile, "bomb of folders") // only too large, and harmless to a read:
	delete(hostile, "bomb of empty parts")
	hostile["NUL in a link"] = dag.symlink("a\x00b")
	for name, root := range hostile {
		t.Run(name, func(t *testing.T) {
			out := t.TempDir()
			u := unpacker{source: dag, meter: &meter{}, mode: 0o600}
			top := dag.folder(root.named("top").sized(0))
			wantKind(t, u.unpack(t.Context(), Place{CID: top.id, Dir: true}, filepath.Join(out, "dest")), fault.Invalid)
			check(os.RemoveAll(filepath.Join(out, "dest", "top")))
			wantTree(t, out, tree{"dest": aFolder})
		})
	}
}
