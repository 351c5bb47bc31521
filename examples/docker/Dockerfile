# Caddy with respcache. Build it from the root of the repository:
#
#	docker build -f examples/docker/Dockerfile -t caddy-respcache .
#	docker run --name cache -p 80:80 -p 443:443 -v caddy:/data \
#		-e SITE=example.com -e UPSTREAM=app:8080 caddy-respcache
#	docker exec cache caddy respcache purge --all
FROM caddy:2-builder AS build
COPY . /src/respcache
# The module is not published, so xcaddy gets a made-up version and the source.
RUN xcaddy build v2.11.9 --output /usr/bin/caddy \
	--with github.com/respcache/respcache@v0.0.0=/src/respcache

FROM caddy:2
COPY --from=build /usr/bin/caddy /usr/bin/caddy
COPY examples/docker/Caddyfile /etc/caddy/Caddyfile
