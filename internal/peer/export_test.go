package peer

// Describe describes the methods of all packages that the test is linked with.
func Describe() ([]string, error) { return describe(methods) }
