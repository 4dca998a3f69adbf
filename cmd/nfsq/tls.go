package main

import (
	"github.com/spf13/pflag"
)

func serverTLSFlags(flags *pflag.FlagSet, cert, key, ca *string) {
	flags.StringVar(cert, "tls-cert", "", "offer TLS, with the certificate in this PEM `FILE`")
	flags.StringVar(key, "tls-key", "", "the PEM `FILE` with the key of --tls-cert")
	flags.StringVar(ca, "tls-ca", "", "the PEM `FILE` of the CA that signs the certificates of clients")
}

func backendTLSFlags(flags *pflag.FlagSet, cert, key, ca *string) {
	flags.StringVar(ca, "backend-tls-ca", "", "the PEM `FILE` of the partitions' CA; use TLS wherever they offer it")
	flags.StringVar(cert, "backend-tls-cert", "", "the PEM `FILE` with the certificate to show to partitions")
	flags.StringVar(key, "backend-tls-key", "", "the PEM `FILE` with the key of --backend-tls-cert")
}
