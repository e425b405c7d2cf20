package client

// Fee is the price of an upload, item by item.
type Fee struct {
	Transaction uint64 `json:"transaction"`
	Deposit     uint64 `json:"deposit" doc:"For the records; refunded on removal"`
	Disk        uint64 `json:"disk" doc:"Refunded on removal"`
	Bandwidth   uint64 `json:"bandwidth" doc:"Twice what is expected; settled after the upload"`
	Surcharge   uint64 `json:"surcharge" doc:"Burned"`
	Total       uint64 `json:"total"`
}

// Quote is what an upload would cost. What the bag has already is free, and is not counted.
type Quote struct {
	Fee     Fee    `json:"fee"`
	Refund  uint64 `json:"refund" doc:"Of what was paid for an earlier, unfinished upload of the same"`
	Objects int64  `json:"objects"`
	Bytes   uint64 `json:"bytes"`
	Rate    uint64 `json:"rate" doc:"For a byte, at the cheapest holder"`
	Cap     uint64 `json:"cap" doc:"The most that the bandwidth can cost in all"`
	Balance uint64 `json:"balance" doc:"Before the upload"`
}
