package text

import "testing"

func TestDecode(t *testing.T) {
	for name, saved := range map[string]string{
		"clean":            "aé\nb\n",
		"BOM and CRLF":     "\xef\xbb\xbfaé\r\nb\r\n",
		"CR":               "aé\rb\r",
		"UTF-16LE":         "\xff\xfea\x00\xe9\x00\r\x00\n\x00b\x00\n\x00",
		"UTF-16BE":         "\xfe\xff\x00a\x00\xe9\x00\n\x00b\x00\n",
		"UTF-16LE, no BOM": "a\x00\xe9\x00\n\x00b\x00\n\x00",
		"UTF-16BE, no BOM": "\x00a\x00\xe9\x00\n\x00b\x00\n",
	} {
		if got := Decode([]byte(saved)); got != "aé\nb\n" {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestSafe(t *testing.T) {
	for in, want := range map[string]string{"データ b.txt": "データ b.txt", "a\x1b[2J": `"a\x1b[2J"`, "a\nb": `"a\nb"`, "\xff": `"\xff"`} {
		if got := Safe(in); got != want {
			t.Errorf("Safe(%q) = %s, want %s", in, got, want)
		}
	}
}
