package integration

import (
	"net/http"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func TestAdminPortRefusesOtherSites(t *testing.T) {
	t.Parallel()
	gateway := lab.StartGateway(t, lab.GatewayOptions{})
	token := "Bearer " + strings.TrimSpace(gateway.Run("token"))
	for _, c := range []struct {
		method, path, host string
		header             http.Header
		want               int
	}{
		{"GET", "/", "", nil, http.StatusOK},
		{"GET", "/console/main.js", "localhost:1", nil, http.StatusOK},
		{"GET", "/console/lib", "", nil, http.StatusNotFound},
		{"GET", "/metrics", "[::1]:1", nil, http.StatusOK},
		{"GET", "/metrics", "rebound.example", nil, http.StatusForbidden},
		{"GET", "/", "localhost.example", nil, http.StatusForbidden},
		{"GET", "/healthz", "balancer.example", nil, http.StatusOK},
		{"POST", "/api/v1/status", "alias.example", http.Header{"Authorization": {token}}, http.StatusOK},
		{"POST", "/api/v1/status", "", http.Header{"Authorization": {token}, "Origin": {gateway.Admin}}, http.StatusOK},
		{"POST", "/api/v1/status", "", http.Header{"Authorization": {token}, "Origin": {"http://other.example"}}, http.StatusForbidden},
		{"POST", "/api/v1/status", "", http.Header{"Authorization": {token}, "Sec-Fetch-Site": {"same-site"}}, http.StatusForbidden},
		{"OPTIONS", "/api/v1/status", "", http.Header{"Origin": {"http://other.example"}}, http.StatusMethodNotAllowed},
		{"POST", "/api/v1/console/sign-in", "", nil, http.StatusBadRequest},
		{"POST", "/api/v1/console/link", "", nil, http.StatusUnauthorized},
		{"POST", "/api/v1/activity", "", nil, http.StatusUnauthorized},
		{"POST", "/api/v1/browse", "", nil, http.StatusUnauthorized},
		{"POST", "/api/v1/policies/check", "", nil, http.StatusUnauthorized},
	} {
		request, err := http.NewRequestWithContext(t.Context(), c.method, gateway.Admin+c.path, nil)
		lab.Must(t, err)
		if request.Host = c.host; c.header != nil {
			request.Header = c.header
		}
		response, err := http.DefaultClient.Do(request)
		lab.Must(t, err)
		lab.Must(t, response.Body.Close())
		policy := response.Header.Get("Content-Security-Policy")
		if response.StatusCode != c.want || response.Header.Get("Access-Control-Allow-Origin") != "" ||
			!strings.Contains(policy, "default-src 'none'") || !strings.Contains(policy, "frame-ancestors 'none'") {
			t.Errorf("%+v gives %s and %v", c, response.Status, response.Header)
		}
	}

	byName := strings.Replace(gateway.Admin, "127.0.0.1", "localhost", 1)
	link := lab.Nfsq("console", "--gateway", byName, "--token-file", gateway.Data+"/token").Run(t)
	if !strings.HasPrefix(link, byName+"/#code=") {
		t.Errorf("the link for --gateway %s is %s", byName, link)
	}
}
