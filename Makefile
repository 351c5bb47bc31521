# Every check builds with -race, the linter's too. They then share one
# compilation of Caddy, which takes minutes on a cold cache.
RACE_CADDY := $(CURDIR)/.tools/caddy-race

# Nothing here is run under a debugger, and the compiler and the linter spend
# much of their time collecting garbage.
lint vet api gotest race-caddy quick cross: export GOFLAGS := $(shell go env GOFLAGS) -gcflags=all=-dwarf=false
deps lint vet race-caddy cross: export GOGC := 300

.PHONY: test quick deps lint vet api gotest conformance race-caddy build cross bench bench-offload
.NOTPARALLEL:

# Installs what is missing, then runs every check.
test: deps lint vet api gotest conformance

# The everyday loop: no race detector, and none of the tests that need a Caddy
# process, Redis or a browser. Those are only compiled and vetted.
quick:
	go test -short -vet=off -parallel 4 $$(go list ./... | grep -Ev '/(caddytest|purge/cluster)$$')
	go vet ./caddytest ./purge/cluster

deps:
	scripts/install.sh cc redis-server chromium php-fpm node npm mariadbd wordpress mediawiki phpcs
	scripts/install-linter.sh

lint: deps
	GOFLAGS="$$GOFLAGS -race" .tools/golangci-lint run --allow-serial-runners ./...
	phpcs --standard=integrations/phpcs.xml

vet: deps
	go build -race ./...
	go vet -race -tags bench ./...

# Checks the exported Go API against the released commit.
api:
	GOFLAGS="$$GOFLAGS -race" scripts/check-api.sh

gotest: race-caddy
	RESPCACHE_TEST_CADDY="$(RACE_CADDY)" go test -race -vet=off -parallel 4 ./...

# Runs the public HTTP caching test suite through Caddy.
conformance: race-caddy
	CADDY="$(RACE_CADDY)" sh conformance/run.sh

race-caddy: deps
	go build -race -ldflags='-s -w' -o "$(RACE_CADDY)" ./cmd/caddy

# Builds ./caddy: Caddy with its standard modules and respcache.
build:
	CGO_ENABLED=0 go build ./cmd/caddy

cross:
	CGO_ENABLED=0 GOOS=darwin GOARCH=arm64 go build ./...
	CGO_ENABLED=0 GOOS=windows GOARCH=amd64 go build ./...

bench:
	bench/run.sh $(ARGS)

# Counts what respcache, Varnish and nginx cost an origin: see docs/offload.md.
bench-offload:
	bench/offload/run.sh $(ARGS)
