package home

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"reflect"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

const defaultConfig = `# Where other nodes reach this one. If you can, open this port for TCP and UDP.
# For members who can only use HTTPS, a provider adds "/ip4/0.0.0.0/tcp/443/tls/ws".
listen = ["/ip4/0.0.0.0/tcp/4747", "/ip4/0.0.0.0/udp/4747/quic-v1", "/ip6/::/tcp/4747", "/ip6/::/udp/4747/quic-v1"]

# More addresses to tell others, such as a router's: ["/dns4/lab.example.org/tcp/4747"]
announce = []

# Where commands reach this node. Port 0 picks a free one.
api = "127.0.0.1:0"

# As a provider, approve each provider that the owner invites. If false, use
# "surety members approve".
auto-approve = true

# Serve browsers, curl and IPFS clients, such as at "0.0.0.0:8080". Empty is off.
gateway = ""

# Where readers reach the gateway, if that is not its own address. Links begin with it,
# and a provider announces it to uploaders.
gateway-url = ""

# With "sites.example.org", each service is also served at SERVICE.sites.example.org.
gateway-domain = ""

# PEM files, for HTTPS. The first may have both. They are read again when renewed.
gateway-cert = ""
gateway-key = ""

# The most that the gateway keeps of what this node does not hold.
gateway-cache = "10GiB"

# The one channel that the gateway serves. Empty is all.
gateway-channel = ""

# The most that this node sends each second, to readers and in its own uploads, such as "50 MB".
# Empty is no limit. Accounts and other holders come first.
send-limit = ""

# The same, for all readers with no account together. "auto" is 8 MB while an
# account is reading, and no limit otherwise.
anonymous-limit = "auto"

# The most that this node receives each second, in downloads, uploads and repair.
receive-limit = ""

# Serve kachery's daemon API on loopback, such as at "127.0.0.1:20431".
kachery-api = ""

# The channel that gets what kachery's client stores and appends. It is needless
# with one channel. "*local*" keeps it all on this machine.
kachery-channel = ""

# A Unix group, by name or number, whose members may use this node and read its store.
group = ""

# The most that the store may take, such as "500 GB". Empty is no limit.
quota = ""

# How much of the store is hashed each second to find damage. 0 is off.
scrub-rate = "8MiB"

# Keep the store's files in a bucket, and not in this folder. Set it before the first put:
# "s3://BUCKET/PREFIX?endpoint=URL&region=REGION"
store = ""`

// Config is config.toml.
type Config struct {
	Listen      []string `toml:"listen"`
	Announce    []string `toml:"announce"`
	API         string   `toml:"api"`
	AutoApprove bool     `toml:"auto-approve"`

	Gateway        string `toml:"gateway"`
	GatewayURL     string `toml:"gateway-url"`
	GatewayDomain  string `toml:"gateway-domain"`
	GatewayCert    string `toml:"gateway-cert"`
	GatewayKey     string `toml:"gateway-key"`
	GatewayCache   Size   `toml:"gateway-cache"`
	GatewayChannel string `toml:"gateway-channel"`

	SendLimit      Rate     `toml:"send-limit"`
	AnonymousLimit AutoRate `toml:"anonymous-limit"`
	ReceiveLimit   Rate     `toml:"receive-limit"`

	KacheryAPI     string `toml:"kachery-api"`
	KacheryChannel string `toml:"kachery-channel"`
	Group          string `toml:"group"`

	Quota     Size   `toml:"quota"`
	ScrubRate Size   `toml:"scrub-rate"`
	Store     string `toml:"store"`
}

// Size is a number of bytes, or of bytes a second. Zero is none.
type Size struct{ Bytes int64 }

// UnmarshalText reads a size as people type it, quoted or a bare number.
func (s *Size) UnmarshalText(typed []byte) (err error) {
	switch size := strings.ToLower(text.Unwrap(string(typed))); size {
	case "", "none", "off":
		s.Bytes = 0
	default:
		s.Bytes, err = text.ParseSize(strings.ReplaceAll(strings.TrimSuffix(size, "/s"), "_", ""))
	}
	return err
}

// minRate is a little over the rate below which a node takes its source for gone.
const minRate = 16_000

// Rate is a limit on the bytes moved each second. Zero is none.
type Rate struct{ Size }

// UnmarshalText reads a Size, and refuses one that no download would survive.
func (r *Rate) UnmarshalText(typed []byte) error {
	if err := r.Size.UnmarshalText(typed); err != nil || r.Bytes == 0 || r.Bytes >= minRate {
		return err
	}
	return fmt.Errorf("a limit of %d bytes a second is under the least, %d kB: write one like \"50 MB\"", r.Bytes, minRate/1000)
}

// AutoRate is a Rate, or else left to the node.
type AutoRate struct {
	Rate
	Auto bool
}

// UnmarshalText reads a Rate or "auto".
func (r *AutoRate) UnmarshalText(typed []byte) error {
	if *r = (AutoRate{Auto: strings.EqualFold(text.Unwrap(string(typed)), "auto")}); r.Auto {
		return nil
	}
	return r.Rate.UnmarshalText(typed)
}

// Config reads config.toml. What it leaves out has its default.
func (h *Home) Config() (Config, error) {
	var c Config
	if err := toml.Unmarshal([]byte(defaultConfig), &c); err != nil {
		return c, err
	}
	saved, err := h.readText(configFile)
	if errors.Is(err, fs.ErrNotExist) {
		return c, nil
	} else if err != nil {
		return c, err
	}
	err = toml.NewDecoder(strings.NewReader(saved)).DisallowUnknownFields().Decode(&c)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return c, fault.Invalid.Errorf("%s, line %d: unknown key %q\nthe keys are %s",
			h.Path(configFile), line, strings.Join(unknown.Errors[0].Key(), "."), strings.Join(configKeys(), ", "))
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		return c, fault.Invalid.Errorf("%s, line %d: %w", h.Path(configFile), line, err)
	}
	if err != nil {
		return c, fault.Invalid.Errorf("%s: %w", h.Path(configFile), err)
	}
	for _, value := range []*string{&c.API, &c.KacheryAPI, &c.Group, &c.Gateway, &c.GatewayURL, &c.GatewayCert, &c.GatewayKey} {
		*value = strings.TrimSpace(*value)
	}
	for _, path := range []*string{&c.GatewayCert, &c.GatewayKey} {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = h.Path(*path)
		}
	}
	return c, nil
}

func configKeys() (keys []string) {
	for field := range reflect.TypeFor[Config]().Fields() {
		keys = append(keys, field.Tag.Get("toml"))
	}
	return keys
}
