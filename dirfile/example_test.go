package dirfile_test

import (
	"fmt"
	"log"
	"os"

	"nfsquared/dirfile"
)

func ExampleRead() {
	// On a partition, this file is nfsq/catalogs/1/tables/0/dir-16.2.1.
	part, err := os.Open("testdata/dir-16.2.1")
	if err != nil {
		log.Fatal(err)
	}
	defer part.Close()

	entries, err := dirfile.Read(part)
	if err != nil {
		fmt.Println(err)
	}
	for _, e := range entries {
		fmt.Printf("%s: %s %d, in catalog %d\n", e.Name, e.Kind, e.Ref, e.Ref.Home())
	}
	// Output:
	// notes.txt: file 32, in catalog 1
	// photos: directory 18, in catalog 2
}
