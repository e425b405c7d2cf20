package admit

import "testing"

func TestPublicURL(t *testing.T) {
	local := []string{"/ip4/127.0.0.1/tcp/1"}
	public := append([]string{"/ip4/192.0.2.1/tcp/1"}, local...)
	for _, c := range []struct {
		gateway string
		chosen  bool
		addrs   []string
		want    string
	}{
		{"", false, local, ""},
		{"http://127.0.0.1:8080", false, local, "http://127.0.0.1:8080"},
		{"http://127.0.0.1:8080", false, public, ""},
		{"http://[::1]:8080", false, public, ""},
		{"http://192.0.2.1:8080", false, public, "http://192.0.2.1:8080"},
		{"HTTPS://Files.Example.org/Lab", true, public, "https://files.example.org/Lab"},
		{"https://user@files.example.org", true, public, ""},
		{"http://under_score", true, public, ""},
	} {
		if got := publicURL(c.gateway, c.chosen, c.addrs); got != c.want {
			t.Errorf("%+v gave %q", c, got)
		}
	}
}
