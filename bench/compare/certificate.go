package main

import (
	"context"
	"fmt"
	"os/exec"
)

// nginxTLS makes a certificate in dir, and returns the end of a listen directive
// and the settings that give nginx the key type and cipher that Caddy uses.
func nginxTLS(ctx context.Context, dir string) (string, error) {
	out, err := exec.CommandContext(ctx, "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
		"-nodes", "-subj", "/CN=localhost", "-keyout", dir+"/key.pem", "-out", dir+"/cert.pem").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("openssl: %w\n%s", err, out)
	}
	return " ssl http2; ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3;" +
		"ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256", nil
}
