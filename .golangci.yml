version: "2"

run:
  timeout: 60m
  tests: true

linters:
  default: standard
  enable:
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert

  settings:
    errcheck:
      exclude-functions:
        # Giving up a stream has no failure to act on.
        - (github.com/libp2p/go-libp2p/core/network.MuxedStream).Reset
        - (github.com/libp2p/go-libp2p/core/network.Stream).Reset

    nolintlint:
      require-explanation: true
      require-specific: true

    revive:
      rules:
        - name: blank-imports
        - name: context-as-argument
          arguments:
            - allowTypesBefore: "*testing.T,*testing.B,testing.TB"
        - name: context-keys-type
        - name: dot-imports
        - name: error-naming
        - name: error-return
        - name: error-strings
        - name: errorf
        - name: exported
        - name: increment-decrement
        - name: indent-error-flow
        - name: package-comments
        - name: range
        - name: receiver-naming
        - name: time-naming
        - name: unexported-return
        - name: unreachable-code
        - name: var-declaration
        - name: var-naming

    # The direction of imports. In each rule the longest matching prefix
    # decides, and "$" makes a prefix match that one package only.
    depguard:
      rules:
        foundations:
          list-mode: lax
          files:
            - "${config-path}/internal/{fault,codec,sign,durable,text,room,pebbledir,wait}/**"
          deny: &project
            - pkg: github.com/surety-store/surety
              desc: imports point from machinery toward rules; see .golangci.yml
          allow:
            - &fault github.com/surety-store/surety/internal/fault
            - &codec github.com/surety-store/surety/internal/codec
            - &sign github.com/surety-store/surety/internal/sign
            - &durable github.com/surety-store/surety/internal/durable
            - &text github.com/surety-store/surety/internal/text
            - &room github.com/surety-store/surety/internal/room
            - &pebbledir github.com/surety-store/surety/internal/pebbledir
            - &wait github.com/surety-store/surety/internal/wait
        cas:
          list-mode: lax
          files: ["${config-path}/cas/**"]
          deny: *project
          allow: [*fault, *codec, *sign, *durable, *text, *room, *pebbledir, *wait, &cas github.com/surety-store/surety/cas]
        p2p:
          list-mode: lax
          files: ["${config-path}/p2p/**"]
          deny: *project
          allow: [*fault, *codec, *sign, *durable, *text, *room, *pebbledir, github.com/surety-store/surety/internal/port, &p2p github.com/surety-store/surety/p2p]
        rules:
          list-mode: lax
          files: ["${config-path}/bond/**", "!${config-path}/bond/chain/**"]
          deny: *project
          allow: [*fault, *codec, *sign, *durable, *text, *cas, &rules github.com/surety-store/surety/bond$]
        chain:
          list-mode: lax
          files: ["${config-path}/bond/chain/**"]
          deny: *project
          allow: [*fault, *codec, *sign, *durable, *text, *room, *pebbledir, *cas, *p2p, &bond github.com/surety-store/surety/bond]
        bitswap:
          list-mode: lax
          files: ["${config-path}/internal/bitswap/**"]
          deny: *project
          allow: [*fault, *cas, *p2p, &bitswap github.com/surety-store/surety/internal/bitswap]
        meter:
          list-mode: lax
          files: ["${config-path}/internal/meter/**"]
          deny: *project
          allow: [*fault, *durable, *wait, *bond, &meter github.com/surety-store/surety/internal/meter]
        peering:
          list-mode: lax
          files: ["${config-path}/peering/**"]
          deny: *project
          allow: [*fault, *codec, *sign, *durable, *text, *room, *pebbledir, *wait, *cas, *p2p, *bond, &stream github.com/surety-store/surety/internal/stream, *bitswap, *meter, github.com/surety-store/surety/peering]
        feeds:
          list-mode: lax
          files: ["${config-path}/feeds/**"]
          deny: *project
          allow: [*fault, *codec, *sign, *durable, *text, *room, *pebbledir, *cas, *p2p, *bond, *stream, github.com/surety-store/surety/feeds]
        client:
          list-mode: lax
          files: ["${config-path}/client/**"]
          deny: *project
          allow:
            - *fault
            - *codec
            - *sign
            - *durable
            - *cas
            - *rules
            - github.com/surety-store/surety/client
            - *text
            - *wait
            - github.com/surety-store/surety/internal/home # to find the node
            - github.com/surety-store/surety/internal/keys # to sign with no node
            - github.com/surety-store/surety/internal/wire # the API's messages
        sim:
          list-mode: lax
          files: ["$all", "!${config-path}/cmd/**", "!${config-path}/sim/**"]
          deny:
            - pkg: github.com/surety-store/surety/sim
              desc: only cmd and sim may import sim

  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/surety-store/surety

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
