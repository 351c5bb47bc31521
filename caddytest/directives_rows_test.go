package caddytest

// handlersWithoutARow says why TestDirectives leaves a handler out.
var handlersWithoutARow = map[string]string{
	"acme_server": "it passes other paths on untouched, and its own answers carry a new nonce each time",
	"metrics":     "it ends the chain, and no two of its answers are the same",
}

var (
	byHeader      = userKind{ann: "X-Team: red", bob: "X-Team: blue"}
	byCookie      = userKind{ann: annsSession, bob: bobsSession}
	byPassword    = userKind{ann: credentials, bob: "Authorization: Basic Ym9iOnNlY3JldA=="} // bob:secret
	byCoding      = userKind{ann: acceptsGzip, bob: "Accept-Encoding: identity"}
	byCertificate = userKind{certificate: true}
)

const (
	everyone = "ann bob stranger"
	members  = "ann bob"
	notBob   = "ann stranger"
)

// Directives that several rows use. Each ends in a newline.
const (
	twoPasswords = `basic_auth {
		ann $2a$04$HTcxENVDlOQk.1/z8um.JucHqvE/m4SiEAkOXph6KLrz8SG31WEfu
		bob $2a$04$HTcxENVDlOQk.1/z8um.JucHqvE/m4SiEAkOXph6KLrz8SG31WEfu
	}
	`
	forwardAuth     = "forward_auth $ORIGIN {\nuri /check\n}\n"
	forwardAuthUser = "forward_auth $ORIGIN {\nuri /check\ncopy_headers Remote-User\n}\n"
	blueTeam        = "@blue header X-Team blue\n"
	mapTeam         = "map {header.X-Team} {team} {\nred red\nblue blue\ndefault none\n}\n"
	siteRoot        = "root * \"$DIR/www\"\n"
	siteFiles       = siteRoot + "header Cache-Control max-age=600\n"
	tryTeamFile     = "try_files /{header.X-Team}{path} {path}\n"
	bodyLimit       = "request_body {\nmax_size 1MB\n}\n"
	slowClients     = "timeouts {\nwrite_timeout 1m\n}\n"
	accelRedirect   = `@accel header X-Accel-Redirect *
		handle_response @accel {
			root * "$DIR/www"
			rewrite * {rp.header.X-Accel-Redirect}
			file_server
		}
	`
	namedRoutes = "&(sign-in) {\n" + forwardAuthUser + "}\n" +
		"&(deny-blue) {\n" + blueTeam + "respond @blue denied 403\n}\n" +
		"&(app) {\nreverse_proxy $ORIGIN\n}\n"
)

// inFront returns a proxy whose directives Caddy's default order puts before the cache.
func inFront(directives string) string { return directives + "\n$CACHE\nreverse_proxy $ORIGIN" }

// behind returns a proxy with the directives between the cache and reverse_proxy.
func behind(directives string) string { return afterCache(directives + "\nreverse_proxy $ORIGIN") }

func afterCache(directives string) string { return "route {\n$CACHE\n" + directives + "\n}" }

// proxyWith returns a cache in front of a reverse_proxy with those options.
func proxyWith(options string) string { return "$CACHE\nreverse_proxy $ORIGIN {\n" + options + "\n}" }

func interceptGone(routes string) string {
	return "intercept {\n@gone status 404\nhandle_response @gone {\n" + routes + "\n}\n}"
}

func proxyOnGone(routes string) string {
	return proxyWith("@gone status 404\nhandle_response @gone {\n" + routes + "\n}")
}

var rowsInFront = []directiveRow{
	{name: "nothing", site: inFront(""), users: byCookie, hits: everyone},

	{name: "basic_auth, own page", site: inFront(twoPasswords), target: "/me", users: byPassword},
	{name: "basic_auth, public page", site: inFront(twoPasswords), users: byPassword, hits: members},
	{name: "basic_auth, password swapped for the name", target: "/me", users: byPassword,
		site: inFront(twoPasswords + "request_header -Authorization\nrequest_header Remote-User {http.auth.user.id}")},
	{name: "forward_auth, own page", site: inFront(forwardAuth), target: "/me", users: byCookie},
	{name: "forward_auth, public page", site: inFront(forwardAuth), users: byCookie, hits: members},
	{name: "forward_auth with copy_headers, own page", site: inFront(forwardAuthUser), target: "/me", users: byCookie},
	{name: "forward_auth with copy_headers, public page", site: inFront(forwardAuthUser), users: byCookie, hits: members},
	{name: "forward_auth, cookie removed", site: inFront(forwardAuthUser + "request_header -Cookie"),
		options: "default_ttl 10m", target: "/me-no-lifetime", users: byCookie},
	{name: "forward_auth outside the cache's handle", site: forwardAuthUser + "handle {\n" + inFront("") + "\n}", target: "/me", users: byCookie},
	{name: "forward_auth for other paths", site: inFront("forward_auth /admin/* $ORIGIN {\nuri /check\n}"),
		target: "/unmarked", users: byCookie, hits: everyone},
	{name: "invoke of forward_auth", site: inFront("invoke sign-in"), target: "/me", users: byCookie},
	{name: "client certificate, own page", site: proxyWith("header_up Remote-User {tls_client_subject}"), target: "/me", users: byCertificate},
	{name: "client certificate, public page", site: inFront(""), users: byCertificate, hits: everyone},
	{name: "client certificate, deny rule", users: byCertificate, hits: notBob,
		site: inFront("@bob vars {tls_client_subject} CN=bob\nrespond @bob denied 403")},

	{name: "header", site: inFront("header X-For {header.X-Team}\nheader +Link </team/{header.X-Team}>"), users: byHeader, hits: everyone},
	{name: "header, deferred", site: inFront("header {\nX-For {header.X-Team}\n-X-Powered-By\n}"), users: byHeader, hits: everyone},
	{name: "header, deferred cookie", site: inFront("header >Set-Cookie team={header.X-Team}"), users: byHeader},
	{name: "header, deferred private", site: inFront("header {\nCache-Control private\n-Server\n}"), target: "/me", users: byCookie},
	{name: "header, deferred Vary", site: inFront("header >Vary X-Team"), target: "/varies-unsaid", users: byHeader},
	{name: "header, Vary", site: inFront("header Vary X-Team"), target: "/varies-unsaid", users: byHeader, hits: everyone},
	{name: "header, default", site: inFront("header ?X-For {header.X-Team}\nheader ?X-Powered-By nobody"), users: byHeader, hits: everyone},
	{name: "header, default type", site: inFront("header ?Content-Type application/octet-stream"), target: "/upload", hits: everyone},
	{name: "header, default private", site: inFront("header ?Cache-Control private"), users: byHeader, hits: everyone},
	{name: "header, replace", site: inFront("header >X-Powered-By PHP PHP-{header.X-Team}"), users: byHeader, hits: everyone},
	{name: "header, match", site: inFront("header {\nX-For {header.X-Team}\nmatch status 2xx\n}"), users: byHeader, hits: everyone},
	{name: "header, private on a match", site: inFront("header {\nCache-Control private\nmatch status 2xx\n}"), target: "/me", users: byCookie},
	{name: "header for one user", site: inFront(blueTeam + "header @blue -X-Powered-By"), users: byHeader, hits: everyone},

	{name: "request_header", site: inFront("request_header X-Seen {cookie.session}"), target: "/varies", users: byCookie, hits: everyone},
	{name: "map", site: inFront(mapTeam + "request_header X-Seen {team}"), target: "/varies", users: byHeader, hits: everyone},
	{name: "map into rewrite", site: inFront(mapTeam + "rewrite * /{team}{path}"), users: byHeader, hits: everyone},
	{name: "vars", site: inFront("vars team {header.X-Team}\nheader X-For {vars.team}"), users: byHeader, hits: everyone},
	{name: "rewrite", site: inFront(blueTeam + "rewrite @blue /blue{path}"), users: byHeader, hits: everyone},
	{name: "uri", site: inFront("uri query +team {header.X-Team}"), users: byHeader, hits: everyone},
	{name: "method", site: inFront(blueTeam + "method @blue POST"), users: byHeader},
	{name: "try_files", site: siteFiles + tryTeamFile + "$CACHE\nfile_server", target: "/file.txt", users: byHeader, hits: everyone},
	{name: "handle", site: blueTeam + "handle @blue {\n" + proxyWith("rewrite /blue") + "\n}\nhandle {\n" + inFront("") + "\n}",
		users: byHeader, hits: everyone},
	{name: "handle_path", site: "handle_path /shop/* {\n" + inFront("") + "\n}", target: "/shop/page", hits: everyone},

	{name: "templates", site: inFront("templates"), target: "/template", users: byHeader, hits: everyone},
	{name: "templates and encode", site: inFront("templates\nencode gzip"), target: "/template", users: byCoding, hits: everyone},
	{name: "templates of files", site: siteFiles + "templates\n$CACHE\nfile_server", target: "/session.html", users: byCookie, hits: everyone},
	{name: "intercept", site: inFront(interceptGone(`respond "sorry, {header.X-Team}" 404`)), target: "/gone", users: byHeader, hits: everyone},
	{name: "encode", site: inFront("encode zstd gzip"), target: "/prose", users: byCoding, hits: everyone},
	{name: "push", site: inFront("push * /app.js"), users: byCertificate, hits: everyone},
	{name: "request_body", site: inFront(bodyLimit), users: byHeader, hits: everyone},
	{name: "timeouts", site: inFront(slowClients), users: byHeader, hits: everyone},
	{name: "log_append", site: inFront("log_append team {header.X-Team}"), users: byHeader, hits: everyone},
	{name: "tracing", site: inFront("tracing"), users: byHeader, hits: everyone},

	{name: "respond", site: inFront(blueTeam + "respond @blue denied 403"), users: byHeader, hits: notBob},
	{name: "error", site: inFront(blueTeam + "error @blue 403\nhandle_errors {\nrespond \"no {header.X-Team}\"\n}"), users: byHeader, hits: notBob},
	{name: "abort", site: inFront(blueTeam + "abort @blue"), users: byHeader, hits: notBob},
	{name: "redir", site: inFront("@out not header Cookie *session=*\nredir @out /login"), users: byCookie, hits: members},
	{name: "invoke of a deny rule", site: inFront("invoke deny-blue"), users: byHeader, hits: notBob},
}

var rowsBehind = []directiveRow{
	{name: "behind: basic_auth", site: behind(twoPasswords), users: byPassword},
	{name: "behind: forward_auth", site: behind(forwardAuth), users: byCookie},
	{name: "behind: forward_auth with copy_headers", site: behind(forwardAuthUser), target: "/me", users: byCookie},
	{name: "behind: forward_auth for other paths", site: behind("forward_auth /admin/* $ORIGIN {\nuri /check\n}"), users: byCookie, hits: everyone},
	{name: "behind: invoke of forward_auth", site: behind("invoke sign-in"), users: byCookie},
	{name: "behind: client certificate, deny rule", users: byCertificate,
		site: behind("@bob vars {tls_client_subject} CN=bob\nrespond @bob denied 403")},

	{name: "behind: header, fixed", site: behind("header X-Frame-Options DENY\nheader -X-Powered-By"), users: byHeader, hits: everyone},
	{name: "behind: header", site: behind("header X-For {header.X-Team}"), users: byHeader},
	{name: "behind: header, deferred", site: behind("header >X-For {cookie.session}"), users: byCookie},
	{name: "behind: header, default", site: behind("header ?X-For {header.X-Team}"), users: byHeader},
	{name: "behind: header, replace", site: behind("header >X-Powered-By PHP PHP-{header.X-Team}"), users: byHeader},
	{name: "behind: header for one user", site: behind(blueTeam + "header @blue X-Beta on"), users: byHeader},

	{name: "behind: request_header, fixed", site: behind("request_header X-Site shop"), users: byHeader, hits: everyone},
	{name: "behind: request_header", site: behind("request_header X-Seen {cookie.session}"), target: "/varies", users: byCookie},
	{name: "behind: map", site: behind(mapTeam + "rewrite * /{team}{path}"), users: byHeader},
	{name: "behind: map of the path", site: behind("map {path} {to} {\n/page /new\n}\nrewrite * {to}"), users: byHeader, hits: everyone},
	{name: "behind: vars", site: behind("vars team {header.X-Team}\nrewrite * /t{vars.team}{path}"), users: byHeader},
	{name: "behind: rewrite, fixed", site: behind("rewrite * /v2{uri}"), users: byHeader, hits: everyone},
	{name: "behind: rewrite", site: behind(blueTeam + "rewrite @blue /blue{path}"), users: byHeader},
	{name: "behind: rewrite by a header in the key", site: behind(blueTeam + "rewrite @blue /blue{path}"),
		options: "key {\nheader X-Team\n}", users: byHeader, hits: everyone},
	{name: "behind: rewrite by a cookie in the key", site: behind("rewrite * /u{cookie.session}{path}"),
		options: "key {\ncookie session\n}", users: byCookie, hits: everyone},
	{name: "behind: uri, fixed", site: behind("uri strip_prefix /shop"), target: "/shop/page", users: byHeader, hits: everyone},
	{name: "behind: uri", site: behind("uri query +team {header.X-Team}"), users: byHeader},
	{name: "behind: method", site: behind(blueTeam + "method @blue POST"), users: byHeader},
	{name: "behind: try_files, fixed", site: siteFiles + afterCache("try_files {path} /file.txt\nfile_server"), users: byHeader, hits: everyone},
	{name: "behind: try_files", site: siteFiles + afterCache(tryTeamFile+"file_server"), target: "/file.txt", users: byHeader},
	{name: "behind: handle", site: behind(blueTeam + "handle @blue {\nrewrite * /blue\n}"), users: byHeader},
	{name: "behind: handle by path", site: behind("handle /page {\nrewrite * /new\n}"), users: byHeader, hits: everyone},

	{name: "behind: templates", site: behind("templates"), target: "/template", users: byHeader},
	{name: "behind: templates of files", site: siteFiles + afterCache("templates\nfile_server"), target: "/session.html", users: byCookie},
	{name: "behind: intercept, fixed", site: behind(interceptGone("respond sorry 404")), target: "/gone", users: byHeader, hits: everyone},
	{name: "behind: intercept", site: behind(interceptGone(`respond "sorry, {header.X-Team}" 404`)), target: "/gone", users: byHeader},
	{name: "behind: encode", site: behind("encode zstd gzip"), target: "/prose", users: byCoding, hits: everyone},
	{name: "behind: push", site: behind("push * /app.js"), users: byCertificate, hits: everyone},
	{name: "behind: request_body", site: behind(bodyLimit), users: byHeader, hits: everyone},
	{name: "behind: timeouts", site: behind(slowClients), users: byHeader, hits: everyone},
	{name: "behind: log_append", site: behind("log_append team {header.X-Team}"), users: byHeader, hits: everyone},
	{name: "behind: tracing", site: behind("tracing"), users: byHeader, hits: everyone},

	{name: "behind: respond, fixed", site: afterCache("header Cache-Control max-age=600\nrespond \"this is {path}\""), users: byHeader, hits: everyone},
	{name: "behind: respond with a placeholder", site: afterCache("header Cache-Control max-age=600\nrespond \"hello {header.X-Team}\""), users: byHeader},
	{name: "behind: respond", site: behind(blueTeam + "respond @blue denied 403"), users: byHeader},
	{name: "behind: respond by expression", site: behind("@blue `{header.X-Team} == 'blue'`\nrespond @blue denied 403"), users: byHeader},
	{name: "behind: respond for other paths", site: behind("respond /admin/* denied 403"), users: byHeader, hits: everyone},
	{name: "behind: error", site: behind(blueTeam + "error @blue 403"), users: byHeader},
	{name: "behind: abort", site: behind(blueTeam + "abort @blue"), users: byHeader},
	{name: "behind: redir", site: behind("@out not header Cookie *session=*\nredir @out /login"), users: byCookie},
	{name: "behind: invoke of a proxy", site: afterCache("invoke app"), users: byHeader, hits: everyone},
	{name: "behind: invoke of a deny rule", site: behind("invoke deny-blue"), users: byHeader},
}

// responderRows are the handlers that the default order puts behind the cache.
var responderRows = []directiveRow{
	{name: "reverse_proxy for one user", site: blueTeam + "$CACHE\nreverse_proxy @blue $ORIGIN {\nrewrite /blue\n}\nreverse_proxy $ORIGIN", users: byHeader},
	{name: "reverse_proxy by path", site: "$CACHE\nreverse_proxy /api/* $ORIGIN {\nrewrite /api\n}\nreverse_proxy $ORIGIN", users: byHeader, hits: everyone},
	{name: "reverse_proxy, rewrite by a map", site: mapTeam + proxyWith("rewrite /{team}{path}"), users: byHeader},
	{name: "reverse_proxy, header_up of the address", site: proxyWith("header_up X-Real-IP {remote_host}"), users: byHeader, hits: everyone},
	{name: "reverse_proxy, header_up of a field in Vary", site: proxyWith("header_up X-Seen {header.X-Team}"), target: "/varies", users: byHeader},
	{name: "reverse_proxy, header_down, fixed", site: proxyWith("header_down -X-Powered-By"), users: byHeader, hits: everyone},
	{name: "reverse_proxy, header_down", site: proxyWith("header_down X-For {header.X-Team}"), users: byHeader},
	{name: "reverse_proxy, replace_status", site: proxyWith("@gone status 404\nreplace_status @gone 410"), target: "/gone", hits: everyone},
	{name: "copy_response", site: proxyOnGone("copy_response 410"), target: "/gone", users: byHeader, hits: everyone},
	{name: "copy_response for one user", site: proxyOnGone(blueTeam + "route {\ncopy_response @blue 410\ncopy_response\n}"), target: "/gone", users: byHeader},
	{name: "copy_response_headers", target: "/gone", users: byHeader, hits: everyone,
		site: proxyOnGone("copy_response_headers {\ninclude Cache-Control X-Reason\n}\nrespond sorry 404")},
	{name: "handle_response with a placeholder", target: "/gone", users: byHeader,
		site: proxyOnGone("copy_response_headers {\ninclude Cache-Control\n}\nrespond \"sorry, {header.X-Team}\" 404")},
	{name: "handle_response, private file", site: "header Cache-Control max-age=600\n" + proxyWith(accelRedirect), target: "/download", users: byCookie},
	{name: "handle_response, public file", site: "header Cache-Control max-age=600\n" + proxyWith(accelRedirect),
		target: "/public-download", users: byCookie, hits: everyone},

	{name: "file_server", site: siteFiles + "$CACHE\nfile_server", target: "/file.txt", users: byCookie, hits: everyone},
	{name: "file_server, root for each user", target: "/file.txt", users: byHeader,
		site: "root * \"$DIR/www/{header.X-Team}\"\nheader Cache-Control max-age=600\n$CACHE\nfile_server"},
	{name: "file_server, root for one user", target: "/file.txt", users: byHeader,
		site: siteFiles + blueTeam + "root @blue \"$DIR/www/blue\"\n$CACHE\nfile_server"},
	{name: "file_server, precompressed", site: siteFiles + "$CACHE\nfile_server {\nprecompressed gzip\n}", target: "/prose.txt", users: byCoding, hits: everyone},
	{name: "file_server, browse by Accept", site: siteFiles + "$CACHE\nfile_server {\nbrowse \"$DIR/www/listing.tmpl\"\n}", target: "/list/",
		users: userKind{ann: "Accept: application/json", bob: "Accept: text/plain"}},
	{name: "file_server, browse by cookie", site: siteFiles + "$CACHE\nfile_server {\nbrowse \"$DIR/www/listing.tmpl\"\n}", target: "/list/",
		users: userKind{ann: "Cookie: sort=name; order=desc", bob: "Cookie: sort=name; order=asc"}},
}
