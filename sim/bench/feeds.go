package main

import "context"

func benchFeeds(context.Context, options, string) error { return nil }
