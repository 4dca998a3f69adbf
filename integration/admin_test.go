package integration

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

// post calls a route on the gateway's admin port.
func post(t *testing.T, gateway *lab.Gateway, route, authorization, args string) (status int, body string) {
	t.Helper()
	return askAdmin(t, http.MethodPost, gateway.Admin+"/api/v1/"+route, authorization, args)
}

func askAdmin(t *testing.T, method, url, authorization, args string) (status int, body string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(args))
	lab.Must(t, err)
	if authorization != "" {
		request.Header.Set("Authorization", authorization)
	}
	response, err := http.DefaultClient.Do(request)
	lab.Must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	lab.Must(t, err)
	return response.StatusCode, string(text)
}

func TestAdminPortNeedsToken(t *testing.T) {
	t.Parallel()
	gateway := lab.StartGateway(t, lab.GatewayOptions{})
	token := strings.TrimSpace(gateway.Run("token"))

	for _, route := range []string{"status", "token", "where", "dump", "jobs", "jobs/wait", "jobs/cancel", "fsck"} {
		for _, wrong := range []string{"", "Bearer ", "Bearer " + token[:len(token)-1], "Bearer " + token + "x"} {
			status, body := post(t, gateway, route, wrong, "{}")
			if status != http.StatusUnauthorized || !strings.Contains(body, "nfsq token") || strings.Contains(body, token) {
				t.Errorf("%s with %q gives %d %s, want 401 and the cure", route, wrong, status, body)
			}
		}
	}
	if jobs := gateway.Run("jobs"); jobs != "No jobs.\n" {
		t.Errorf("a refused call started a job:\n%s", jobs)
	}
	for args, want := range map[string]int{
		`{"path": "/pool"}`: http.StatusOK, `{"path": "/pool/missing"}`: http.StatusBadRequest,
		`{"path": "/pool", "other": 1}`: http.StatusBadRequest, `{"path`: http.StatusBadRequest,
	} {
		if status, body := post(t, gateway, "where", "Bearer "+token, args); status != want {
			t.Errorf("where %s gives %d %s, want %d", args, status, body, want)
		}
	}
	for _, private := range []string{"token", "admin.sock"} {
		info, err := os.Stat(filepath.Join(gateway.Data, private))
		lab.Must(t, err)
		if info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s is open to other users: %v", private, info.Mode())
		}
	}
}

func TestCommandsOverAdminPort(t *testing.T) {
	t.Parallel()
	gateway, _ := newPool(t)
	tokenFile := filepath.Join(lab.Dir(t), "token")
	cat := lab.Nfsq("cat", "/pool/file", "--gateway", gateway.Admin, "--token-file", tokenFile)

	writeFile(t, tokenFile, []byte("wrong\n"))
	if result := cat.Try(t); result.Code != 1 || result.Stdout != "" || !strings.Contains(result.Stderr, "nfsq token") {
		t.Errorf("with a wrong token: %+v, want a failure and the cure", result)
	}
	writeFile(t, tokenFile, []byte(gateway.Run("token")))
	gateway.Stop()
	gateway.Start() // the token outlives a restart
	if got := cat.Run(t); got != "precious" {
		t.Errorf("cat prints %q", got)
	}
}

func TestJSONKeepsNamesThatAreNotUTF8(t *testing.T) {
	t.Parallel()
	gateway := lab.StartGateway(t, lab.GatewayOptions{})
	const path, escaped = "/pool/caf\xe9", `caf\udce9"`
	file := filepath.Join(lab.Dir(t), "file")
	writeFile(t, file, []byte("bytes"))
	gateway.Run("put", file, path)
	for command, arg := range map[string]string{"ls": "/pool", "dump": "/pool", "where": path, "cat": path} {
		if out := gateway.Run(command, arg, "--json"); !strings.Contains(out, escaped) {
			t.Errorf("%s --json lacks %s:\n%s", command, escaped, out)
		}
	}
}
