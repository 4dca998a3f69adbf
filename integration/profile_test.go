package integration

import (
	"net/http"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func getProfile(t *testing.T, gateway *lab.Gateway, name, token string) (status int, body string) {
	t.Helper()
	return askAdmin(t, http.MethodGet, gateway.Admin+"/debug/pprof/"+name, "Bearer "+token, "")
}

func TestProfilesNeedTokenOnAdminPort(t *testing.T) {
	t.Parallel()
	gateway := lab.StartGateway(t, lab.GatewayOptions{})
	get := func(name, token string) (int, string) { return getProfile(t, gateway, name, token) }
	for _, name := range []string{"", "heap", "goroutine", "profile", "trace"} {
		for _, wrong := range []string{"", "wrong"} {
			if status, _ := get(name, wrong); status != http.StatusUnauthorized {
				t.Errorf("%q with the token %q gives %d, want 401", name, wrong, status)
			}
		}
	}
	token := strings.TrimSpace(gateway.Run("token"))
	for name, want := range map[string]int{
		"profile?seconds=1": http.StatusOK, "heap": http.StatusOK, "profile?seconds=-1": http.StatusBadRequest, "other": http.StatusNotFound,
	} {
		if status, body := get(name, token); status != want || body == "" {
			t.Errorf("%s gives %d and %d bytes, want %d", name, status, len(body), want)
		}
	}
	status, body := get("goroutine?debug=1", token)
	if status != http.StatusOK || !strings.Contains(body, "nfsquared/") {
		t.Errorf("with the token: %d %s, want the gateway's goroutines", status, body)
	}
}
