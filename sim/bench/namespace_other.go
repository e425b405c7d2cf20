//go:build !linux

package main

import (
	"errors"
	"os"
)

func unshareNetwork() (string, error) { return "", errors.ErrUnsupported }

func openTUN(string) (*os.File, error) { return nil, errors.ErrUnsupported }
