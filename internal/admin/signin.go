package admin

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"net"
	"net/url"
	"os"
	"slices"
	"strconv"
	"sync"
	"time"

	"nfsquared/internal/console"
)

// A link to the console holds a code, which the page trades for the token. Browsers keep every
// URL in their history, so a code works only once, and not for long.
const (
	codeLife = 10 * time.Minute
	maxCodes = 64
)

// Link signs a browser in to the console.
type Link struct {
	URL     string    `json:"url"`
	Expires time.Time `json:"expires"`
}

// SignInArgs have the code of a Link.
type SignInArgs struct {
	Code string `json:"code"`
}

type code struct {
	text    string
	expires time.Time
}

// codes are those that were issued and not yet used, oldest first.
type codes struct {
	mu     sync.Mutex
	unused []code
}

func (c *codes) issue(now time.Time) code {
	c.mu.Lock()
	defer c.mu.Unlock()
	issued := code{rand.Text(), now.Add(codeLife)}
	c.unused = append(c.unused[max(len(c.unused)+1-maxCodes, 0):], issued)
	return issued
}

func (c *codes) redeem(text string, now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, issued := range c.unused {
		if subtle.ConstantTimeCompare([]byte(issued.text), []byte(text)) == 1 {
			c.unused = slices.Delete(c.unused, i, i+1)
			return now.Before(issued.expires)
		}
	}
	return false
}

var errSpentLink = errors.New("this link was used already, or is too old; `nfsq console` prints a new one")

// serveConsole is for each gateway itself, since each has its own token.
func (s *Server) serveConsole() {
	var issued codes
	s.mux.Handle("GET /{$}", console.Page())
	s.mux.Handle("GET /console/", console.Assets())
	GetLink.serve(s, func(context.Context, None) (Link, error) {
		c, at := issued.issue(time.Now()), s.opts.URL
		at.Fragment = "code=" + c.text
		return Link{at.String(), c.expires}, nil
	})
	SignIn.serve(s, func(_ context.Context, args SignInArgs) (Token, error) {
		if !issued.redeem(args.Code, time.Now()) {
			return Token{}, errSpentLink
		}
		return Token{s.opts.Token}, nil
	})
}

// URLOf returns where browsers find an admin port.
func URLOf(port *net.TCPAddr, https bool) url.URL {
	at := url.URL{Scheme: "http", Host: port.String(), Path: "/"}
	if name, err := os.Hostname(); err == nil && port.IP.IsUnspecified() {
		at.Host = net.JoinHostPort(name, strconv.Itoa(port.Port))
	}
	if https {
		at.Scheme = "https"
	}
	return at
}

// Link returns a link that leads to the gateway by the way that this client took, unless that is the Unix socket.
func (c *Client) Link(ctx context.Context) (Link, error) {
	link, err := GetLink.Call(ctx, c, None{})
	if err != nil || c.token == "" {
		return link, err
	}
	own, err := url.Parse(link.URL)
	if err != nil {
		return link, err
	}
	at := c.base.JoinPath("/")
	at.User, at.Fragment = nil, own.Fragment
	link.URL = at.String()
	return link, nil
}
