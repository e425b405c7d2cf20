package main

import "testing"

func TestSizesAsPeopleTypeThem(t *testing.T) {
	for typed, want := range map[string]sizeValue{
		"0": 0, "4096": 4096, "20MB": 20e6, "20 mb": 20e6, "1.5 GiB": 3 << 29, " 1,000,000 ": 1e6, "2k": 2000, "3\u00a0GB": 3e9,
		"9007199254740993": 1<<53 + 1,
	} {
		var got sizeValue
		if err := got.Set(typed); err != nil || got != want {
			t.Errorf("%q gave %d, %v", typed, got, err)
		}
	}
	for _, typed := range []string{"", "-1", "1,5GB", "ten", "5 parsecs", "99999999999999999999", "9 EiB"} {
		if err := new(sizeValue).Set(typed); err == nil {
			t.Errorf("%q was taken", typed)
		}
	}
}
