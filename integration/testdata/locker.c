/* Takes fcntl locks for the tests.
 *
 *   locker try   FILE r|w START LENGTH          prints "free", or the lock in the way
 *   locker hold  FILE r|w START LENGTH SIGNAL   waits for the lock, and holds it until the file SIGNAL exists
 *   locker count FILE STEPS                     adds to a number in the mapped file, under a lock for each step
 */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static void must(int ok, const char *what) {
	if (!ok) {
		perror(what);
		exit(1);
	}
}

static void count(int fd, int steps) {
	volatile long *number = mmap(NULL, sizeof *number, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	must(number != MAP_FAILED, "mmap");
	while (steps--) {
		must(fcntl(fd, F_SETLKW, &(struct flock){.l_type = F_WRLCK}) == 0, "lock");
		printf("%ld\n", ++*number);
		must(fcntl(fd, F_SETLK, &(struct flock){.l_type = F_UNLCK}) == 0, "unlock");
	}
}

int main(int argc, char **argv) {
	must(argc >= 4, "usage");
	int fd = open(argv[2], O_RDWR | O_CREAT, 0666);
	must(fd >= 0, argv[2]);
	if (strcmp(argv[1], "count") == 0) {
		count(fd, atoi(argv[3]));
		return 0;
	}
	struct flock range = {.l_type = argv[3][0] == 'w' ? F_WRLCK : F_RDLCK, .l_start = atoll(argv[4]), .l_len = atoll(argv[5])};
	if (strcmp(argv[1], "hold") == 0) {
		must(fcntl(fd, F_SETLKW, &range) == 0, "lock");
		puts("held");
		fflush(stdout);
		while (access(argv[6], F_OK) != 0)
			usleep(100000);
	} else if (fcntl(fd, F_SETLK, &range) == 0) {
		puts("free");
	} else {
		must(errno == EAGAIN && fcntl(fd, F_GETLK, &range) == 0, "lock");
		printf("%c %lld %lld\n", range.l_type == F_WRLCK ? 'w' : 'r', (long long)range.l_start, (long long)range.l_len);
	}
	return 0;
}
