// Bench measures nfsq, and other NFS servers beside it, on one machine. Run it as root, inside the module:
//
//	go run ./integration/bench [COMMAND] [FLAGS]
//
// It builds nfsq, and starts fresh servers in namespaces of its own. Every call must succeed and every byte that is
// read must be right, or the run fails. Tables go to standard output and single figures to standard error. Only
// figures of one run can be compared, so the tables hold ratios within a round, and the median of the rounds.
//
// Some disks create files slowly for a while after many were removed. So a run's files stay until it ends.
package main

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"

	"nfsquared/integration/internal/lab"
)

// command defines its own flags, and returns what runs once they are parsed.
type command struct {
	name, summary string
	repeats       bool // it has rounds
	define        func(*flag.FlagSet) func(*bench)
}

// The first command is the default.
var commands = []command{
	{"table", "every workload on every target, as ratios to one Ganesha", true, tableCommand},
	{"sustained", "a minute of small files, and the work that it leaves to the background", false, sustainedCommand},
	{"scale", "a huge directory and a huge pool: rates, memory and time to start", false, scaleCommand},
	{"connections", "1,000 connections at once", false, connectionsCommand},
	{"partitions", "64 partitions; and 8 against 1, with their bandwidth capped", true, partitionsCommand},
	{"stripe", "a stripe of 4 against one partition, capped; and two copies against one", true, stripeCommand},
	{"cluster", "the cost of the hop between gateways; and three against one, with their links capped", true, clusterCommand},
	{"move", "nfsq move against a plain copy", true, moveCommand},
	{"adopt", "nfsq adopt of 100,000 files", false, adoptCommand},
	{"script", "what a placement script adds to a create", true, scriptCommand},
	{"alloc", "mkalloc against mkdir; and writes inside an allocation against outside", true, allocCommand},
	{"views", "a group over 1,000 servers; and over 50,000 sources in memory", true, viewsCommand},
	{"figure10", "jobs that share too little space: retry against backoff against allocation", false, figure10Command},
}

func main() {
	if len(os.Args) == 4 && os.Args[1] == goNFSArg {
		os.Exit(exitCode(serveGoNFS(os.Args[2], os.Args[3])))
	}
	if len(os.Args) == 4 && os.Args[1] == sourcesArg {
		os.Exit(exitCode(serveSources(os.Args[2], os.Args[3])))
	}
	b := &bench{settings: settings{rounds: 3, scale: 1, sync: true}, out: os.Stdout, log: os.Stderr, round: 1}
	options, run := parse(os.Args[1:], &b.settings)
	// With more, the client's runtime spins in search of work on the cores that the servers need.
	runtime.GOMAXPROCS(1)
	os.Exit(lab.Run(options, func() int { return exitCode(b.try(run)) }))
}

func exitCode(err error) int {
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "bench:", err)
	return 1
}

func parse(args []string, s *settings) (options lab.Options, run func(*bench)) {
	chosen := commands[0]
	if len(args) > 0 {
		if i := slices.IndexFunc(commands, func(c command) bool { return c.name == args[0] }); i >= 0 {
			chosen, args = commands[i], args[1:]
		}
	}
	flags := flag.NewFlagSet(chosen.name, flag.ExitOnError)
	if chosen.repeats {
		positive(flags, &s.rounds, "rounds", "measure `N` times, and take medians")
	}
	positive(flags, &s.scale, "scale", "multiply the sizes by this `FACTOR`")
	flags.DurationVar(&s.pause, "pause", 0, "wait this long between one set of servers and the next")
	flags.StringVar(&s.profiles, "cpuprofile", "", "save the gateway's CPU profile of each measurement in `DIR`")
	flags.StringVar(&options.Nfsq, "nfsq", "", "measure this `BINARY` instead of building one")
	flags.BoolVar(&options.Keep, "keep", false, "leave the files behind, so that removing them does not slow the next run")
	run = chosen.define(flags)
	flags.Usage = func() {
		fmt.Fprintf(os.Stderr, "Usage: go run ./integration/bench [COMMAND] [FLAGS]\n\nCommands, of which the first is the default:\n")
		for _, c := range commands {
			fmt.Fprintf(os.Stderr, "  %-12s %s\n", c.name, c.summary)
		}
		fmt.Fprintf(os.Stderr, "\nFlags of %s:\n", chosen.name)
		flags.PrintDefaults()
	}
	if _ = flags.Parse(args); flags.NArg() > 0 { // a bad flag has ended the program
		fmt.Fprintf(os.Stderr, "%q is not expected; a command comes first, and then only flags\n", strings.Join(flags.Args(), " "))
		flags.Usage()
		os.Exit(2)
	}
	return options, run
}
