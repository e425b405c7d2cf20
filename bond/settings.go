package bond

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/text"
)

// Settings are the numbers of a channel that its owner can change.
type Settings struct {
	MinBond       Credit        `cbor:"1,keyasint"` // the least bond of any source
	ProviderBond  Credit        `cbor:"2,keyasint"` // the least bond with which a provider becomes active
	BandwidthRate Credit        `cbor:"3,keyasint"` // a source's bond for each byte and active provider
	DownloadCap   Credit        `cbor:"4,keyasint"` // the Cap with which an account starts
	InviteCredit  Credit        `cbor:"5,keyasint"` // what an invite carries by default
	ReportWindow  time.Duration `cbor:"6,keyasint"`
	UnbondPeriod  time.Duration `cbor:"7,keyasint"` // always longer than ReportWindow
	OfflineGrace  time.Duration `cbor:"8,keyasint"`
	PublicReads   bool          `cbor:"9,keyasint"`
	Replicas      int           `cbor:"10,keyasint"` // holders of each bag that names no number
	CacheSize     int64         `cbor:"11,keyasint"` // bytes of the channel's cache on each provider
	UploadExpiry  time.Duration `cbor:"12,keyasint"` // how long an object may be pending
	AuditInterval time.Duration `cbor:"13,keyasint"` // between a provider's audits of another; 0 follows OfflineGrace
	KeepBlocks    int           `cbor:"14,keyasint"` // how many of the latest blocks a node keeps

	DistributorBond Credit `cbor:"15,keyasint"` // the least bond with which a distributor gets readers

	Prices Prices `cbor:"16,keyasint"` // which the providers change, and not the owner
}

// DefaultSettings let each member store about 300 TB.
func DefaultSettings() Settings {
	return Settings{
		MinBond: 1e6, ProviderBond: 1e12, BandwidthRate: 1, DownloadCap: 1e13, InviteCredit: 1e15,
		ReportWindow: day, UnbondPeriod: 14 * day, OfflineGrace: day, Replicas: 3, CacheSize: 10 << 30,
		UploadExpiry: day, KeepBlocks: 10_000, DistributorBond: 1e10, Prices: defaultPrices(),
	}
}

// setting is one field of a Settings, by the name that users know.
type setting struct {
	key     string
	text    string // the value now
	allowed string // its range, in words
	valid   bool
	set     func(string) error
}

func (s *Settings) fields() []setting {
	return []setting{
		ranged("min-bond", &s.MinBond, 0, maxCredit, ParseCredit, formatCredit),
		ranged("provider-bond", &s.ProviderBond, 1, maxCredit, ParseCredit, formatCredit),
		ranged("distributor-bond", &s.DistributorBond, 1, maxCredit, ParseCredit, formatCredit),
		ranged("bandwidth-rate", &s.BandwidthRate, 0, maxCredit, ParseCredit, formatCredit),
		ranged("download-cap", &s.DownloadCap, 0, maxCredit, ParseCredit, formatCredit),
		ranged("invite-credit", &s.InviteCredit, 0, maxCredit, ParseCredit, formatCredit),
		ranged("report-window", &s.ReportWindow, minPeriod, maxPeriod, ParseDuration, formatDuration),
		ranged("unbond-period", &s.UnbondPeriod, minPeriod, maxPeriod, ParseDuration, formatDuration),
		ranged("offline-grace", &s.OfflineGrace, minPeriod, maxPeriod, ParseDuration, formatDuration),
		{key: "public-reads", text: strconv.FormatBool(s.PublicReads), valid: true, set: into(&s.PublicReads, parseBool)},
		ranged("replicas", &s.Replicas, 1, maxActive, parseCount, strconv.Itoa),
		ranged("cache-size", &s.CacheSize, 0, maxObjectSize, text.ParseSize, text.FormatSize),
		ranged("upload-expiry", &s.UploadExpiry, minPeriod, maxPeriod, ParseDuration, formatDuration),
		ranged("audit-interval", &s.AuditInterval, 0, maxPeriod, parseInterval, formatInterval),
		ranged("keep-blocks", &s.KeepBlocks, 100, 1e9, parseCount, strconv.Itoa),
	}
}

// AuditEvery returns the time between a provider's audits of another: the
// setting, or else a 144th of offline-grace. It is a second at least, and
// unless set, ten minutes at most.
func (s Settings) AuditEvery() time.Duration {
	return max(cmp.Or(s.AuditInterval, min(s.OfflineGrace/144, 10*time.Minute)), time.Second)
}

// bondOf returns the bond that is posted when an account joins in a role.
func (s Settings) bondOf(role Role) Credit {
	switch role {
	case RoleProvider:
		return s.ProviderBond
	case RoleDistributor:
		return s.DistributorBond
	}
	return 0
}

func parseInterval(typed string) (time.Duration, error) {
	if strings.EqualFold(strings.TrimSpace(typed), "auto") {
		return 0, nil
	}
	return ParseDuration(typed)
}

func formatInterval(d time.Duration) string {
	if d == 0 {
		return "auto"
	}
	return formatDuration(d)
}

func ranged[T Credit | time.Duration | int | int64](key string, field *T, least, most T, parse func(string) (T, error), format func(T) string) setting {
	return setting{
		key: key, text: format(*field), set: into(field, parse),
		allowed: "from " + format(least) + " to " + format(most), valid: least <= *field && *field <= most,
	}
}

func into[T any](field *T, parse func(string) (T, error)) func(string) error {
	return func(text string) (err error) {
		*field, err = parse(text)
		return err
	}
}

// With returns s with one setting changed. It takes the key and the value as
// people type them. Errors are fault.Invalid, and return s as it was.
func (s Settings) With(key, value string) (Settings, error) {
	name := settingName(key)
	if Price(name).check() == nil {
		return s, fault.Invalid.Errorf("%s is a price, which two thirds of the providers change: see `surety rates propose`", name)
	}
	changed := s
	var known []string
	for _, f := range changed.fields() {
		if f.key != name {
			known = append(known, f.key)
			continue
		}
		if err := f.set(value); err != nil {
			return s, fault.Invalid.Errorf("set %s: %w", name, err)
		}
		if err := changed.check(); err != nil {
			return s, err
		}
		return changed, nil
	}
	return s, fault.Invalid.Errorf("%.80q is no setting: use one of %s", key, strings.Join(known, ", "))
}

func settingName(typed string) string {
	return strings.Join(strings.Fields(strings.ReplaceAll(strings.ToLower(typed), "_", " ")), "-")
}

// Values returns every setting by its key, in a form that With accepts.
func (s Settings) Values() map[string]string {
	values := map[string]string{}
	for _, f := range s.fields() {
		values[f.key] = f.text
	}
	return values
}

func (s Settings) check() error {
	for _, f := range s.fields() {
		if !f.valid {
			return fault.Invalid.Errorf("%s must be %s, not %s", f.key, f.allowed, f.text)
		}
	}
	if s.UnbondPeriod.Milliseconds() <= s.ReportWindow.Milliseconds() {
		return fault.Invalid.Errorf("unbond-period (%s) must be longer than report-window (%s): change the other one first",
			formatDuration(s.UnbondPeriod), formatDuration(s.ReportWindow))
	}
	return s.Prices.check()
}

// Set changes a setting, as [Settings.With] does. Only the owner signs it.
type Set struct {
	Key   string `cbor:"1,keyasint"`
	Value string `cbor:"2,keyasint"`
}

func (a Set) check() error {
	if len(a.Key) > maxSetting || len(a.Value) > maxSetting {
		return fault.Invalid.Errorf("a setting's key and value are at most %d bytes each", maxSetting)
	}
	return nil
}

func (a Set) apply(l *ledger, signer Member) error {
	if err := l.ownerOnly(signer, "change its settings"); err != nil {
		return err
	}
	old := l.channel.Settings
	s, err := old.With(a.Key, a.Value)
	if err != nil || s == old {
		return err
	}
	l.channel.Settings = s
	l.saveChannel()
	l.emit(Event{Kind: SettingsChanged})
	switch {
	case s.UnbondPeriod > old.UnbondPeriod:
		l.extendUnbonding()
	case s.Replicas != old.Replicas:
		l.placeBags(forCopies)
	case s.ProviderBond < old.ProviderBond:
		l.settle(false)
	}
	return nil
}
