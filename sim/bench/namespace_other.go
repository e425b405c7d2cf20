//go:build !linux

package main

import "errors"

func unshareNetwork() (string, error) { return "", errors.ErrUnsupported }
