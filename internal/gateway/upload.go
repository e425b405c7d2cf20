package gateway

type uploads struct{}
