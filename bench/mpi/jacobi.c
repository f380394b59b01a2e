/* The plate of src/rows/jacobi.rs, in two ranks. Each prints what a worker of that row does. */

#include <inttypes.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SIDE = 4096, HALF = SIDE / 2, WARM_UP = 6 };

typedef double Row[SIDE];

static void relax(Row *restrict old, Row *restrict new) {
    for (int row = 1; row <= HALF; row++) {
        for (int at = 1; at < SIDE - 1; at++) {
            new[row][at] = (old[row - 1][at] + old[row + 1][at] + old[row][at - 1] + old[row][at + 1]) / 4.0;
        }
    }
}

int main(int argc, char **argv) {
    MPI_Init(&argc, &argv);
    const int steps = atoi(argv[1]);
    int half;
    MPI_Comm_rank(MPI_COMM_WORLD, &half);
    Row *old = malloc((HALF + 2) * sizeof(Row));
    Row *new = malloc((HALF + 2) * sizeof(Row));
    for (int row = 0; row < HALF + 2; row++) {
        for (int at = 0; at < SIDE; at++) {
            old[row][at] = new[row][at] = (half * HALF + row) * at % 101;
        }
    }

    const int edge = half == 0 ? HALF : 1;
    const int halo = half == 0 ? HALF + 1 : 0;
    double start = 0;
    for (int step = 0; step < WARM_UP + steps; step++) {
        if (step == WARM_UP) {
            start = MPI_Wtime();
        }
        MPI_Sendrecv(old[edge], SIDE, MPI_DOUBLE, 1 - half, 0, old[halo], SIDE, MPI_DOUBLE, 1 - half, 0,
                     MPI_COMM_WORLD, MPI_STATUS_IGNORE);
        relax(old, new);
        Row *const written = new;
        new = old;
        old = written;
    }
    const double millis_per_step = (MPI_Wtime() - start) * 1e3 / steps;

    uint64_t checksum = 0;
    for (int row = 1; row <= HALF; row++) {
        for (int at = 0; at < SIDE; at++) {
            uint64_t bits;
            memcpy(&bits, &old[row][at], sizeof bits);
            checksum = checksum * 31 + bits;
        }
    }
    printf("{\"half\": %d, \"millis_per_step\": %f, \"checksum\": %" PRIu64 "}\n", half, millis_per_step, checksum);
    MPI_Finalize();
    return 0;
}
