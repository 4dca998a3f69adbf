package admin

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"nfsquared/internal/datadir"
	"nfsquared/internal/safetext"
)

// Client calls one gateway.
type Client struct {
	http  http.Client
	base  *url.URL
	token string
}

// Local returns a client of the gateway that runs in a data directory.
func Local(dir string) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) { return datadir.Dial(ctx, dir) }
	return &Client{http: http.Client{Transport: &http.Transport{DialContext: dial}}, base: &url.URL{Scheme: "http", Host: "localhost"}}
}

// Remote returns a client of the gateway whose admin API is at a URL, or at HOST:PORT.
// If trust is set, it has the gateway's CA, and only HTTPS will do.
func Remote(address, token string, trust *tls.Config) (*Client, error) {
	if bare := !strings.Contains(address, "://"); bare && trust != nil {
		address = "https://" + address
	} else if bare {
		address = "http://" + address
	}
	base, err := url.Parse(address)
	if err != nil || base.Hostname() == "" || base.Scheme != "http" && base.Scheme != "https" {
		return nil, fmt.Errorf("%q is not a gateway's URL; one looks like http://gateway:8049", safetext.URL(address))
	}
	if trust != nil && base.Scheme != "https" {
		return nil, fmt.Errorf("%q would get the token in the clear, though --tls-ca is given; write https://", safetext.URL(address))
	}
	// No proxy and no redirect: the token goes to the gateway alone.
	c := &Client{base: base, token: token, http: http.Client{Transport: &http.Transport{TLSClientConfig: trust}}}
	c.http.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return c, nil
}

// Host returns the name by which the gateway is reached.
func (c *Client) Host() string { return c.base.Hostname() }

func (c *Client) noAnswer(cause error) error {
	if errors.Is(cause, io.EOF) {
		cause = errors.New("the connection was closed")
	}
	if c.token == "" { // on the Unix socket
		return fmt.Errorf("the gateway does not answer: %w; check that nfsq serve still runs", cause)
	}
	return fmt.Errorf("the gateway does not answer: %w; check that nfsq serve runs, and that %s is its --admin address", cause, c.base.Host)
}

// Refusal is a gateway's answer that it did not do what was asked.
type Refusal struct {
	Status int
	Reason string
}

func (r *Refusal) Error() string { return r.Reason }

// Call runs the route at a gateway.
func (route Route[Args, Result]) Call(ctx context.Context, c *Client, args Args) (result Result, err error) {
	body, err := json.Marshal(args)
	if err != nil {
		return result, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.base.JoinPath(prefix, string(route)).String(), bytes.NewReader(body))
	if err != nil {
		return result, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Authorization", "Bearer "+c.token)
	res, err := c.http.Do(req)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		if _, network := errors.AsType[*net.OpError](failed.Err); network || errors.Is(err, io.EOF) {
			return result, c.noAnswer(failed.Err)
		}
		if _, untrusted := errors.AsType[*tls.CertificateVerificationError](failed.Err); untrusted {
			return result, fmt.Errorf("%w; give the gateway's CA with --tls-ca, and name the host as its certificate does", failed.Err)
		}
		return result, failed.Err
	} else if err != nil {
		return result, err
	}
	defer func() { _ = res.Body.Close() }()
	if res.StatusCode == http.StatusOK {
		if err := json.NewDecoder(res.Body).Decode(&result); err != nil {
			return result, c.noAnswer(fmt.Errorf("what came cannot be read: %w", err))
		}
		return result, nil
	}
	var f failure
	if json.NewDecoder(res.Body).Decode(&f) != nil || f.Error == "" {
		f.Error = fmt.Sprintf("%s answers %q; is that a gateway's admin port, and does it want https://?", c.base.Host, res.Status)
	}
	return result, &Refusal{res.StatusCode, f.Error}
}
