package home

import "testing"

func TestRates(t *testing.T) {
	for typed, want := range map[string]AutoRate{
		"": {}, "0": {}, "off": {}, " Auto ": {Auto: true}, "50 MB/s": {Rate: Rate{Size{50e6}}}, "16_000": {Rate: Rate{Size{16e3}}},
	} {
		got := AutoRate{Auto: true} // the default
		if err := got.UnmarshalText([]byte(typed)); err != nil || got != want {
			t.Errorf("%q reads as %+v: %v", typed, got, err)
		}
	}
	for _, typed := range []string{"100", "-5", "fast"} {
		if new(AutoRate).UnmarshalText([]byte(typed)) == nil {
			t.Errorf("%q is taken for a rate", typed)
		}
	}
}
