/* Rank 0 fetches all of rank 1's memory into fresh memory of its own, and prints the MiB a second. */

#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MIB = 1 << 20 };

int main(int argc, char **argv) {
    MPI_Init(&argc, &argv);
    const size_t mebibytes = strtoul(argv[1], NULL, 10);
    int rank;
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    const size_t exposed = rank == 1 ? mebibytes * MIB : 0;
    char *memory = malloc(mebibytes * MIB);
    memset(memory, 1, exposed);
    MPI_Win window;
    MPI_Win_create(memory, (MPI_Aint)exposed, 1, MPI_INFO_NULL, MPI_COMM_WORLD, &window);

    MPI_Win_fence(0, window);
    const double start = MPI_Wtime();
    for (size_t piece = 0; rank == 0 && piece < mebibytes; piece++) {
        MPI_Get(memory + piece * MIB, MIB, MPI_BYTE, 1, (MPI_Aint)(piece * MIB), MIB, MPI_BYTE, window);
    }
    MPI_Win_fence(0, window);
    const double seconds = MPI_Wtime() - start;

    const int is_whole = memory[mebibytes * MIB - 1] == 1;
    if (rank == 0) {
        printf("%f\n", (double)mebibytes / seconds);
    }
    MPI_Win_free(&window);
    MPI_Finalize();
    return !is_whole;
}
