package config

import "testing"

func TestTokenNeedsTLSOffLoopback(t *testing.T) {
	for listen, refused := range map[string]bool{
		"127.0.0.1:8008": false, "127.3.2.1:8008": false, "[::1]:8008": false, "localhost:8008": false,
		":8008": true, "0.0.0.0:8008": true, "[::]:8008": true, "192.0.2.11:8008": true, "localhost.example:8008": true,
	} {
		text := minimal + "http.listen: '" + listen + "'\nhttp.token_file: hunter2\n"
		var want []string
		if refused {
			want = []string{"set http.tls.cert and http.tls.key"}
		}
		wantProblems(t, Sources{File: write(t, text)}, want...)
		wantProblems(t, Sources{File: write(t, text+"http.tls: {cert: c, key: k}\n")})
	}
	wantProblems(t, Sources{File: write(t, minimal+"http.tls.cert: c\n")}, "needs http.tls.key")
	wantProblems(t, Sources{File: write(t, minimal+"http.tls.key: k\n")}, "needs http.tls.cert")
}
