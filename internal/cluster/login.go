package cluster

import (
	"context"
	"errors"
	"sync/atomic"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
)

// login keeps a token for etcd. The client library would, but it shows its old token when
// it asks for a new one, which etcd 3.4 refuses: it never gets in again after a restart.
type login struct {
	user, password string
	token          atomic.Pointer[string]
}

// GetRequestMetadata implements credentials.PerRPCCredentials.
func (l *login) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	shown, token := map[string]string{}, l.token.Load()
	if call, _ := credentials.RequestInfoFromContext(ctx); token != nil && call.Method != pb.Auth_Authenticate_FullMethodName {
		shown[rpctypes.TokenFieldNameGRPC] = *token
	}
	return shown, nil
}

// RequireTransportSecurity implements credentials.PerRPCCredentials.
func (*login) RequireTransportSecurity() bool { return false }

func (l *login) renew(ctx context.Context, conn *grpc.ClientConn) error {
	if l.user == "" {
		return nil
	}
	res, err := pb.NewAuthClient(conn).Authenticate(ctx, &pb.AuthenticateRequest{Name: l.user, Password: l.password}, grpc.WaitForReady(true))
	switch err = rpctypes.Error(err); {
	case err == nil:
		l.token.Store(&res.Token)
	case errors.Is(err, rpctypes.ErrAuthNotEnabled): // as after a wipe
		l.token.Store(nil)
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	}
	return err
}

// renewAfter reports whether a call failed for want of a good token, and there now is one.
func (l *login) renewAfter(ctx context.Context, conn *grpc.ClientConn, err error) bool {
	for _, refusal := range []error{rpctypes.ErrInvalidAuthToken, rpctypes.ErrAuthOldRevision, rpctypes.ErrUserEmpty, rpctypes.ErrPermissionDenied} {
		if l.user != "" && errors.Is(rpctypes.Error(err), refusal) {
			return l.renew(ctx, conn) == nil
		}
	}
	return false
}

func (l *login) intercept(ctx context.Context, method string, req, res any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	err := invoke(ctx, method, req, res, conn, opts...)
	if method != pb.Auth_Authenticate_FullMethodName && l.renewAfter(ctx, conn, err) {
		return invoke(ctx, method, req, res, conn, opts...)
	}
	return err
}
