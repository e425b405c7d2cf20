# Building, vetting and testing use the same flags, so they share one cache.
export CGO_ENABLED := 0

GO ?= go
# Packages tested at a time. Many tests run several nodes.
JOBS ?= 2
TEST_FLAGS ?= -timeout 30m
# For each fuzzer.
FUZZ_TIME ?= 30s
# Flags for the benchmark program.
BENCH ?=
# For test-clients.
BROWSER_PROGRAM ?= chromium

CONCURRENT := $(wildcard cas p2p bond/chain peering feeds internal/tasks internal/edge internal/meter)

.PHONY: bin/surety test test-large test-system test-net test-clients test-race test-scale fuzz docs lint demo bench soak clean

# Phony, since go knows best what is out of date.
bin/surety:
	$(GO) build -o $@ ./cmd/surety

# The longest package goes first, so that the others run beside it.
test:
	$(GO) test -p $(JOBS) $(TEST_FLAGS) ./sim/e2e ./...

# 1 GiB and all of Go's source tree, between processes.
test-large:
	$(GO) test $(TEST_FLAGS) ./sim/e2e -run 'TestFilesOutlive|TestColdReads' -large

# A full disk, on a tmpfs in a mount namespace. Where it cannot mount, it says so and skips.
test-system:
	$(GO) test $(TEST_FLAGS) -v ./sim/e2e -run TestFullDisk -system

# NAT, firewalls, proxies and partitions, in network namespaces. It needs root, iproute2 and nftables.
test-net:
	$(GO) test $(TEST_FLAGS) -v ./sim/e2e -run TestNetworks -net

# Real Kubo in both directions, and a real browser.
test-clients: bin/tools/ipfs
	$(GO) test $(TEST_FLAGS) ./sim/e2e -run 'TestKubo|TestBrowser' -ipfs "$(CURDIR)/$<" -browser $(BROWSER_PROGRAM)

# A virtual clock cannot share a process with other tests.
test-scale: bin/surety
	bin/surety sim run liar --nodes 50
	$(GO) test $(TEST_FLAGS) -v ./p2p -run TestAdvertsOutliveTheirRecords -virtual
	$(GO) test $(TEST_FLAGS) -v ./p2p -run TestFiveHundredNodes -virtual
	$(GO) test $(TEST_FLAGS) -v ./sim/e2e -run 'TestBurstOfCommitments|TestResourcesLevelOff' -long

# Every fuzzer runs, also after one has failed.
fuzz:
	@status=0; for target in $$(grep -r '^func Fuzz' --include='*_test.go' . | sed -E 's|/[^/]*:func (\w+).*|:\1|'); do \
		echo "== $$target"; \
		$(GO) test $${target%:*} -run '^$$' -fuzz "^$${target#*:}$$" -fuzztime $(FUZZ_TIME) || status=1; \
	done; exit $$status

docs:
	$(GO) test ./cmd/surety -run TestCommandReference -update

# The race detector needs a C compiler.
test-race:
	CGO_ENABLED=1 $(GO) test -race -p $(JOBS) $(TEST_FLAGS) $(CONCURRENT:%=./%/...)

lint: bin/tools/golangci-lint
	bin/tools/golangci-lint run ./...

demo: bin/surety
	bin/surety demo

bench: bin/surety bin/tools/ipfs
	@sim/bench/install-peers
	PATH="$$PATH:/usr/sbin:/sbin:$(CURDIR)/bin/tools" $(GO) run ./sim/bench -surety bin/surety -ipfs bin/tools/ipfs $(BENCH)

# Every scenario runs, also after one has failed.
soak: bin/surety
	@status=0; for name in $$(bin/surety sim list | cut -d' ' -f1); do \
		seeds=20; [ $$name != chaos ] || seeds=100; \
		bin/surety sim run $$name --sweep seed=1..$$seeds --jobs $(JOBS) || status=1; \
	done; exit $$status

clean:
	rm -rf bin

# Each tool is pinned in a module of its own, to keep it out of go.mod.
bin/tools/golangci-lint: .ci/tools/lint/go.mod .ci/tools/lint/go.sum
	$(GO) build -C $(<D) -o "$(CURDIR)/$@" github.com/golangci/golangci-lint/v2/cmd/golangci-lint

bin/tools/ipfs: .ci/tools/kubo/go.mod .ci/tools/kubo/go.sum
	$(GO) build -C $(<D) -o "$(CURDIR)/$@" github.com/ipfs/kubo/cmd/ipfs
