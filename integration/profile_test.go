package integration

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func TestProfilesNeedTokenOnAdminPort(t *testing.T) {
	t.Parallel()
	gateway := lab.StartGateway(t, lab.GatewayOptions{})
	get := func(name, token string) (int, string) {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, gateway.Admin+"/debug/pprof/"+name, nil)
		lab.Must(t, err)
		request.Header.Set("Authorization", "Bearer "+token)
		response, err := http.DefaultClient.Do(request)
		lab.Must(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		lab.Must(t, err)
		return response.StatusCode, string(body)
	}
	for _, name := range []string{"", "heap", "goroutine", "cmdline", "profile", "symbol", "trace"} {
		for _, wrong := range []string{"", "wrong"} {
			if status, _ := get(name, wrong); status != http.StatusUnauthorized {
				t.Errorf("%q with the token %q gives %d, want 401", name, wrong, status)
			}
		}
	}
	status, body := get("goroutine?debug=1", strings.TrimSpace(gateway.Run("token")))
	if status != http.StatusOK || !strings.Contains(body, "nfsquared/") {
		t.Errorf("with the token: %d %s, want the gateway's goroutines", status, body)
	}
}
