package node

import (
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func TestParseServicePath(t *testing.T) {
	for typed, want := range map[string]string{
		"docs":                  "/service/docs/",
		" “Docs:/” \r\n":        "/service/docs/",
		"/docs//A/./b/":         "/service/docs/A/b",
		"docs:a:b":              "/service/docs/a:b",
		"docs://a b/100%/?#'":   "/service/docs/a%20b/100%25/%3F%23%27",
		"/service/docs/a%20b/é": "/service/docs/a%20b/%C3%A9",
	} {
		a, err := parseServicePath(typed)
		if err != nil || a.route() != want {
			t.Errorf("%q: got %s, %v, want %s", typed, a.route(), err, want)
		}
		if again, err := parseServicePath(a.route()); err != nil || again.String() != a.String() {
			t.Errorf("%s does not parse back: %v", a.route(), err)
		}
	}
	for _, typed := range []string{"", ":/a", "my_site", "docs:/../a", "/service/docs/%2e%2e", "/service/docs/a%2Fb", "/service/docs/%", "https://docs/a", "IPFS://bafy"} {
		if _, err := parseServicePath(typed); fault.Of(err) != fault.Invalid {
			t.Errorf("%q: got %v, want it refused as invalid", typed, err)
		}
	}
}
