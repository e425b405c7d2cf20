// Package e2e has only tests. They build the binary and use it as its users do,
// between separate processes on loopback.
package e2e
