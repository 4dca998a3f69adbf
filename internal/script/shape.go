package script

import (
	"fmt"
	"math/big"

	"go.starlark.net/syntax"
)

// Compiling takes more than linear time or space in each of these.
const (
	maxSyntaxDepth   = 2_000 // each operator of a chain and each elif is one level
	maxFunctionDepth = 20
	maxParameters    = 255
	maxIdentifier    = 255
)

// checkShape refuses a script that is too costly to compile.
func checkShape(tree *syntax.File) (err error) {
	var functionsAround []int // of each node from the top to the present one
	syntax.Walk(tree, func(node syntax.Node) bool {
		depth, functions := len(functionsAround), 0
		if node == nil {
			functionsAround = functionsAround[:depth-1]
			return true
		}
		if err != nil {
			return false
		}
		if depth > 0 {
			functions = functionsAround[depth-1]
		}
		var parameters []syntax.Expr
		var cause string
		switch n := node.(type) {
		case *syntax.DefStmt:
			functions, parameters = functions+1, n.Params
		case *syntax.LambdaExpr:
			functions, parameters = functions+1, n.Params
		case *syntax.Ident:
			if len(n.Name) > maxIdentifier {
				cause = fmt.Sprintf("cut off: a name has over %d bytes", maxIdentifier)
			}
		case *syntax.Literal:
			if number, ok := n.Value.(*big.Int); ok && number.BitLen() > maxIntBits {
				cause = errHugeInt.Error()
			}
		}
		switch {
		case depth > maxSyntaxDepth || functions > maxFunctionDepth:
			cause = "cut off: this is nested too deeply, or is too long a chain; split it up"
		case len(parameters) > maxParameters:
			cause = fmt.Sprintf("cut off: a function has over %d parameters", maxParameters)
		}
		if cause != "" {
			err = syntax.Error{Pos: syntax.Start(node), Msg: cause}
			return false
		}
		functionsAround = append(functionsAround, functions)
		return true
	})
	return err
}
