package server

import (
	"context"
	"encoding/json"

	"github.com/surety-store/surety/internal/fault"
)

type mutableRequest struct {
	Key    json.RawMessage `json:"key"`
	Value  json.RawMessage `json:"value"`
	Update *bool           `json:"update"`
}

type mutableValue struct {
	outcome
	Found bool            `json:"found"`
	Value json.RawMessage `json:"value"`
}

// secret reports whether kachery's daemon kept a secret under the key: a
// feed's private key, or more auth codes. An imported store may have them.
func (in mutableRequest) secret() bool {
	var name string
	var fields map[string]json.RawMessage
	if json.Unmarshal(in.Key, &fields) == nil {
		return json.Unmarshal(fields["type"], &name) == nil && name == "feedConfig"
	}
	return json.Unmarshal(in.Key, &name) == nil && name == "_other_client_auth_codes"
}

var errSecretKey = fault.Refused.Errorf("kachery's daemon kept secrets under this key, and it cannot be used here")

func (s *Server) setMutable(_ context.Context, in mutableRequest) (outcome, error) {
	if in.secret() {
		return outcome{}, errSecretKey
	}
	set, err := s.Node.Mutables().Set(in.Key, in.Value, in.Update == nil || *in.Update)
	return outcome{set}, err
}

func (s *Server) getMutable(_ context.Context, in mutableRequest) (mutableValue, error) {
	value, found, err := s.Node.Mutables().Get(in.Key)
	if in.secret() || !found {
		return mutableValue{success(), false, json.RawMessage(`""`)}, err
	}
	return mutableValue{success(), true, value}, nil
}

func (s *Server) deleteMutable(_ context.Context, in mutableRequest) (outcome, error) {
	if in.secret() {
		return outcome{}, errSecretKey
	}
	found, err := s.Node.Mutables().Delete(in.Key)
	return outcome{found}, err
}
