package proc

import (
	"context"
	"os"
	"path/filepath"
)

// StartNginx runs nginx with one worker and the given lines in its http block, which listen on addr.
func StartNginx(ctx context.Context, dir, cpus, addr, http string) (*Process, error) {
	config := "daemon off; pid nginx.pid; worker_processes 1; events { worker_connections 4096; }\n" +
		"http { access_log off; sendfile on; keepalive_requests 100000000;\n"
	if os.Geteuid() == 0 {
		config = "user root; " + config // or its worker could not enter our private directory
	}
	for _, temp := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += temp + "_temp_path " + temp + ";\n"
	}
	path := filepath.Join(dir, "nginx.conf")
	if err := os.WriteFile(path, []byte(config+http+"\n}\n"), 0o600); err != nil {
		return nil, err
	}
	return Start(ctx, dir, cpus, addr, "nginx", "-e", "stderr", "-p", dir, "-c", path)
}

// StartVarnish runs Varnish on addr with the given VCL.
func StartVarnish(ctx context.Context, dir, cpus, addr, vcl string) (*Process, error) {
	path := filepath.Join(dir, "default.vcl")
	if err := os.WriteFile(path, []byte(vcl), 0o600); err != nil {
		return nil, err
	}
	return Start(ctx, dir, cpus, addr, "varnishd", "-F", "-j", "none", "-T", "none", "-n", dir,
		"-a", addr, "-f", path, "-s", "malloc,1g")
}
