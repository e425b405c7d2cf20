package wire

import (
	"crypto/ed25519"
	"time"

	"github.com/surety-store/surety/bond"
	"github.com/surety-store/surety/internal/codec"
	"github.com/surety-store/surety/internal/fault"
	"github.com/surety-store/surety/internal/sign"
)

// The segments of a gateway's routes for uploaders, which docs/uploads.md specifies.
const (
	LedgerRoute = "ledger"
	QuoteRoute  = "quote"
	RelayRoute  = "transactions"
	UploadRoute = "upload"
)

const (
	// OffsetHeader tells where a body begins, or how many bytes a provider has.
	OffsetHeader = "Upload-Offset"
	// TotalHeader gives the length of a whole upload.
	TotalHeader = "Upload-Length"
	// ListHeader is ChannelList in a 451 that every provider of the channel would give.
	ListHeader = "Upload-Blacklist"
	// ChannelList is that header's one value.
	ChannelList = "channel"
	// AsCAR is the query of an upload whose bytes are a CAR file. A tree's always are.
	AsCAR = "?format=car"

	quotePurpose sign.Purpose = "upload-quote/1"
)

// Ledgers is what a gateway tells anyone, so that they can sign for its channels.
type Ledgers struct {
	Now      bond.Time `json:"now"` // by the gateway's clock
	Channels []Ledger  `json:"channels"`
}

// Ledger is a channel and its last block.
type Ledger struct {
	ID     bond.ChannelID `json:"id"`
	Name   string         `json:"name"`
	Time   bond.Time      `json:"time"`
	Height bond.Height    `json:"height"`
}

// QuoteRequest asks what an account's upload of one item would cost.
type QuoteRequest struct {
	Account bond.Account `cbor:"1,keyasint"`
	Time    bond.Time    `cbor:"2,keyasint"` // by the gateway's clock
	Bag     string       `cbor:"3,keyasint,omitempty"`
	Item    bond.Item    `cbor:"4,keyasint"`
	Cap     bond.Credit  `cbor:"5,keyasint,omitempty"`
}

// Sign returns the request of key's account, and then its signature.
func (r QuoteRequest) Sign(channel bond.ChannelID, key ed25519.PrivateKey) []byte {
	r.Account = bond.AccountOf(key)
	body := codec.Encode(r)
	return append(body, quotePurpose.Sign(key, channel[:], body)...)
}

// ParseQuoteRequest reads what Sign returns. Every error is fault.Invalid.
func ParseQuoteRequest(channel bond.ChannelID, signed []byte) (QuoteRequest, error) {
	end := max(len(signed)-ed25519.SignatureSize, 0)
	r, err := codec.Decode[QuoteRequest](signed[:end])
	if err != nil || !quotePurpose.Verify(r.Account[:], channel[:], signed[:end], signed[end:]) {
		return QuoteRequest{}, fault.Invalid.Errorf("this is no request for a quote that its account has signed for this channel")
	}
	return r, nil
}

// Terms answer a QuoteRequest.
type Terms[Q any] struct {
	Quote   Q          `json:"quote"`
	Bag     bond.BagID `json:"bag"`
	BagName string     `json:"bag_name"`
	// Holders are those of the bag, the cheapest first.
	Holders []Holder `json:"holders"`
	// Node is that of the gateway which answers.
	Node string `json:"node"`
	// Pending is set if the bag has a commitment that awaits these bytes.
	Pending bool `json:"pending"`
	// Accepted lists the nodes that have them already.
	Accepted []string `json:"accepted"`
	// MaxSeconds is the longest life of an upload's token.
	MaxSeconds int64 `json:"max_seconds"`
}

// MaxLife returns the longest life of an upload's token.
func (t Terms[Q]) MaxLife() time.Duration { return time.Duration(t.MaxSeconds) * time.Second }

// Holder is a provider that takes an upload.
type Holder struct {
	Node string      `json:"node"`
	URL  string      `json:"url"` // empty if it has no gateway
	Rate bond.Credit `json:"rate"`
}

// Stored answers the request that completes an upload.
type Stored struct {
	URI     string   `json:"uri"`
	CID     string   `json:"cid"`
	SHA1    string   `json:"sha1"`
	Size    int64    `json:"size"`
	Holders []string `json:"holders"`
	Warning string   `json:"warning,omitempty"`
}

// Kept answers a request that brings a part of an upload.
type Kept struct {
	Offset int64 `json:"offset"`
}

// OneHolder warns of an object that one node has, in a bag with so many holders.
func OneHolder(holders int) string {
	if holders > 1 {
		return "only one holder has it, for no other could be reached; the others catch up when they are back"
	}
	return "only one holder has it, for the channel has one provider, or replicas is 1"
}
