package admin

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"
)

// JoinView makes an export a source of a view, which is made if there is none.
const JoinView Route[JoinViewArgs, ViewSource] = "views/join"

// JoinViewArgs describe the export. A name that has joined before keeps its place and handles, at the new URL.
type JoinViewArgs struct {
	View string `json:"view"`
	Name string `json:"name"`
	URL  string `json:"url"`
}

// ViewSource is an export that has joined a view.
type ViewSource struct {
	Name string `json:"name"`
	URL  string `json:"url"`
}

// AwaitJoinView calls JoinView until a gateway answers or ctx ends. Once is enough, since the pool remembers.
func (c *Client) AwaitJoinView(ctx context.Context, args JoinViewArgs, log *slog.Logger) error {
	for pause := joinRetry; ; pause = min(2*pause, joinRepeat) {
		_, err := JoinView.Call(ctx, c, args)
		refusal, refused := errors.AsType[*Refusal](err)
		_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
		switch {
		case err == nil:
			return nil
		case untrusted, errors.Is(err, http.ErrSchemeMismatch), refused && refusal.Status < http.StatusInternalServerError:
			return fmt.Errorf("cannot join the view: %w", err)
		case pause == joinRetry && ctx.Err() == nil:
			log.Warn("cannot announce this share to the gateway; trying on", "err", err)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return fmt.Errorf("stopped before joining: %w", err)
		}
	}
}
