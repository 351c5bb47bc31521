version: "2"

run:
  tests: true
  build-tags: [bench]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/respcache/respcache]

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - asciicheck
    - bidichk
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - gocritic
    - intrange
    - makezero
    - misspell
    - nilnesserr
    - nolintlint
    - nosprintfhostport
    - reassign
    - revive
    - unconvert
    - usetesting
    - wastedassign

  exclusions:
    presets: [std-error-handling]

  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    usetesting:
      os-mkdir-temp: false # a unix socket needs a shorter path than t.TempDir gives
    revive:
      rules:
        - name: context-keys-type
        - name: dot-imports
        - name: error-naming
        - name: error-return
        - name: error-strings
        - name: errorf
        - name: exported
          arguments: [disableStutteringCheck]
        - name: increment-decrement
        - name: indent-error-flow
        - name: package-comments
        - name: range
        - name: receiver-naming
        - name: superfluous-else
        - name: time-naming
        - name: unexported-return
        - name: unreachable-code
        - name: var-declaration

    # The layers of docs/internals/architecture.md. In lax mode the longer of the
    # matching allow and deny prefixes wins. Tests may import more.
    depguard:
      rules:
        caddy:
          list-mode: lax
          files:
            - ${base-path}/cache/**
            - ${base-path}/internal/**
            - "!${base-path}/internal/cli/**"
            - "!${base-path}/internal/process/**"
            - "!${base-path}/internal/routes/**"
            - ${base-path}/purge/**
            - ${base-path}/refresh/**
            - ${base-path}/storage/**
          deny:
            - pkg: github.com/caddyserver
              desc: only the root package, cmd, bench, caddytest, internal/cli, internal/process and internal/routes know Caddy
        cache:
          list-mode: lax
          files: ["${base-path}/cache/**", "!$test"]
          allow:
            - github.com/respcache/respcache/internal/
            - github.com/respcache/respcache/purge$
            - github.com/respcache/respcache/refresh$
            - github.com/respcache/respcache/storage$
          deny:
            - pkg: github.com/respcache/respcache
              desc: cache imports only storage, purge, refresh and internal
        storage:
          list-mode: lax
          files: ["${base-path}/storage/**", "!$test"]
          allow:
            - github.com/respcache/respcache/internal/
            - github.com/respcache/respcache/storage
          deny:
            - pkg: github.com/respcache/respcache
              desc: storage imports only internal
        purge:
          list-mode: lax
          files: ["${base-path}/purge/**", "!$test"]
          allow:
            - github.com/respcache/respcache/internal/
            - github.com/respcache/respcache/purge$
            - github.com/respcache/respcache/storage$
          deny:
            - pkg: github.com/respcache/respcache
              desc: purge imports only storage and internal, and purge/cluster also purge
        refresh:
          list-mode: lax
          files: ["${base-path}/refresh/**", "!$test"]
          deny:
            - pkg: github.com/respcache/respcache
              desc: refresh imports nothing of ours
        share:
          list-mode: lax
          files: ["${base-path}/internal/share/**", "!$test"]
          deny:
            - pkg: github.com/respcache/respcache/cache
              desc: the cache reaches internal/share only through internal/remote
        internal:
          list-mode: lax
          files:
            - ${base-path}/internal/**
            - "!${base-path}/internal/adminapi/**"
            - "!${base-path}/internal/cli/**"
            - "!${base-path}/internal/process/**"
            - "!${base-path}/internal/share/**"
            - "!$test"
          allow:
            - github.com/respcache/respcache/internal/
            - github.com/respcache/respcache/purge$
            - github.com/respcache/respcache/storage$
          deny:
            - pkg: github.com/respcache/respcache
              desc: these internal packages import only storage, purge and each other, never cache
        cli: # cache and purge only for the types that the admin API sends and takes
          list-mode: lax
          files: ["${base-path}/internal/cli/**", "!$test"]
          allow:
            - github.com/respcache/respcache/cache$
            - github.com/respcache/respcache/internal/adminapi$
            - github.com/respcache/respcache/internal/dashboard$
            - github.com/respcache/respcache/internal/terminal$
            - github.com/respcache/respcache/internal/wire$
            - github.com/respcache/respcache/purge$
          deny:
            - pkg: github.com/respcache/respcache
              desc: the command line reaches the cache only through the admin API
