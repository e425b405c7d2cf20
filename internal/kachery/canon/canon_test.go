package canon

import (
	"crypto/sha1"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/surety-store/surety/internal/fault"
)

func TestKacherysValues(t *testing.T) {
	data, err := os.ReadFile("testdata/kachery.json")
	var cases []struct{ Input, Canonical, Hex, SHA1 string }
	if err = errors.Join(err, json.Unmarshal(data, &cases)); err != nil || len(cases) != 12 {
		t.Fatal(len(cases), err)
	}
	for _, c := range cases {
		got, err := JSON([]byte(c.Input))
		if err != nil || string(got) != c.Canonical || fmt.Sprintf("%x", got) != c.Hex || fmt.Sprintf("%x", sha1.Sum(got)) != c.SHA1 {
			t.Errorf("%s gave %s (%v), want %s", c.Input, got, err, c.Canonical)
		}
	}
}

func TestForms(t *testing.T) {
	for _, c := range []struct {
		form        func([]byte) ([]byte, error)
		input, want string
	}{
		{JSON, `{"x":{"__proto__":1},"y":{}}`, `{"x":{"__proto__":1},"y":{}}`},
		{JSON, " { \"b\" : [ 1 ,\r\n\t2 ] , \"a\" : \"\\/\" } ", `{"a":"/","b":[1,2]}`},
		{JSON, `1.50`, `1.5`},
		{Exact, `[1000,1000.0,1E3,0.010,0.0,-0,9007199254740993,1e400,1e99999999999]`, `[1e3,1e3,1e3,1e-2,0,-0,9007199254740993e0,1e400,1e99999999999]`},
		{Exact, `{"b":null,"a":true,"a":false}`, `{"a":true,"a":false,"b":null}`},
	} {
		if got, err := c.form([]byte(c.input)); err != nil || string(got) != c.want {
			t.Errorf("%s gave %s (%v), want %s", c.input, got, err, c.want)
		}
	}
}

func TestDepthAndBadInput(t *testing.T) {
	if depth, err := Depth([]byte(`[{"a":"[[\"[["},[[]]]`)); depth != 3 || err != nil {
		t.Errorf("depth %d, %v", depth, err)
	}
	for _, input := range []string{"", "{", "1 2", "NaN", "\"\xff\"", strings.Repeat("[", 10001) + strings.Repeat("]", 10001)} {
		if _, err := JSON([]byte(input)); !errors.Is(err, fault.Invalid) {
			t.Errorf("%.20q gave %v", input, err)
		}
	}
}
