# Functions on [0, 1] that are cubic on each cell, held as Legendre coefficients.
# They come in pairs: the chance of a false alarm, and the delay.

cdef enum:
    ORDER = 4  # coefficients a cell


cdef extern from *:
    """
    static const double UNIT_NODES[4] = {
        0.0694318442029737, 0.3300094782075719, 0.6699905217924281, 0.9305681557970263};
    static const double UNIT_WEIGHTS[4] = {
        0.17392742256872692, 0.32607257743127308, 0.32607257743127308, 0.17392742256872692};
    """
    const double UNIT_NODES[4]  # of Gauss's rule on [0, 1]
    const double UNIT_WEIGHTS[4]


cdef struct Cells:
    const double* edges
    Py_ssize_t count


cdef inline Py_ssize_t cell_of(Cells cells, double y) noexcept nogil:
    cdef Py_ssize_t low = 0, size = cells.count, half
    while size > 1:
        half = size // 2
        low += half if cells.edges[low + half] <= y else 0
        size -= half
    return low


cdef inline void polynomials(double x, double* p) noexcept nogil:
    p[0], p[1], p[2], p[3] = 1, x, 1.5 * x * x - 0.5, (2.5 * x * x - 1.5) * x


cdef inline void legendre(Cells cells, Py_ssize_t cell, double y, double* p) noexcept nogil:
    polynomials(2 * (y - cells.edges[cell]) / (cells.edges[cell + 1] - cells.edges[cell]) - 1, p)


cdef inline void add_value(
    Cells cells, const double* pair, double y, double weight, double* total
) noexcept nogil:
    """Add weight times the pair at y. Past 1 the alarm has rung: it is false, with no delay."""
    cdef Py_ssize_t a, cell = cell_of(cells, y)
    cdef double p[ORDER]
    if not y <= 1:
        total[0] += weight
        return
    legendre(cells, cell, y, p)
    for a in range(ORDER):
        total[0] += weight * p[a] * pair[2 * (ORDER * cell + a)]
        total[1] += weight * p[a] * pair[2 * (ORDER * cell + a) + 1]


cdef inline void add_jump(
    Cells cells, Py_ssize_t cell, double scale, double shift, double weight, double* matrix,
    double* rung,
) noexcept nogil:
    """Add weight times the projection of f(scale * y + shift): to `rung` where that passes 1.

    It begins at `cell`, whose left edge must go to the same cell as 0 does.
    """
    cdef Py_ssize_t a, b, k, size = ORDER * cells.count
    cdef Py_ssize_t target = cell_of(cells, shift) if shift < 1 else cells.count
    cdef double left = cells.edges[cell], right, leaves, y, over
    cdef double p[4][ORDER]  # at each of Gauss's nodes: in the cell, with its weight
    cdef double q[4][ORDER]  # and in the target
    cdef double* row
    while cell < cells.count:
        if target == cells.count and left == cells.edges[cell]:
            rung[ORDER * cell] += weight
            cell, left = cell + 1, cells.edges[cell + 1]
            continue
        leaves = (cells.edges[target + 1] - shift) / scale if target < cells.count else 2
        right = min(cells.edges[cell + 1], leaves)
        if right - left > 1e-14 * right:
            over = 1 / (cells.edges[cell + 1] - cells.edges[cell])
            for k in range(4):
                y = left + (right - left) * UNIT_NODES[k]
                polynomials(2 * (y - cells.edges[cell]) * over - 1, p[k])
                for a in range(ORDER):
                    p[k][a] *= weight * UNIT_WEIGHTS[k] * (2 * a + 1) * ((right - left) * over)
            if target == cells.count:
                for a in range(ORDER):
                    rung[ORDER * cell + a] += (p[0][a] + p[1][a]) + (p[2][a] + p[3][a])
            else:
                over = 2 / (cells.edges[target + 1] - cells.edges[target])
                for k in range(4):
                    y = scale * (left + (right - left) * UNIT_NODES[k]) + shift
                    polynomials((y - cells.edges[target]) * over - 1, q[k])
                for a in range(ORDER):
                    row = matrix + (ORDER * cell + a) * size + ORDER * target
                    for b in range(ORDER):
                        row[b] += (p[0][a] * q[0][b] + p[1][a] * q[1][b]) + (
                            p[2][a] * q[2][b] + p[3][a] * q[3][b]
                        )
        if leaves < cells.edges[cell + 1]:
            target += 1
        else:
            cell += 1
        left = max(left, right)


cdef inline void add_stretched(
    Cells cells, const double* pair, double scale, double shift, double weight, const double* ramp,
    double* total,
) noexcept nogil:
    """Add weight times the projection of the pair at scale * y + shift.

    Where that passes 1, a `ramp` that is not NULL adds its pair times the distance past 1.
    """
    cdef Py_ssize_t a, k, cell = 0, target = cell_of(cells, shift) if shift < 1 else cells.count
    cdef const double* edges = cells.edges
    cdef const double* source = pair
    cdef double* row
    cdef double left = 0, right, leaves, over, across = 0, y, x, share, first, second
    cdef double p[ORDER]
    while cell < cells.count:
        leaves = 2
        if target < cells.count:
            leaves, source = (edges[target + 1] - shift) / scale, pair + 2 * ORDER * target
            across = 2 / (edges[target + 1] - edges[target])
        right, over = min(edges[cell + 1], leaves), 1 / (edges[cell + 1] - edges[cell])
        row = total + 2 * ORDER * cell
        for k in range(4 if right > left else 0):
            y, first, second = left + (right - left) * UNIT_NODES[k], weight, 0
            if target < cells.count:
                x = (scale * y + shift - edges[target]) * across - 1
                polynomials(x, p)
                first = source[0] + x * source[2] + (p[2] * source[4] + p[3] * source[6])
                second = source[1] + x * source[3] + (p[2] * source[5] + p[3] * source[7])
                first, second = weight * first, weight * second
            elif ramp:
                x = scale * y + shift - 1
                first, second = first + ramp[0] * x, ramp[1] * x
            polynomials(2 * (y - edges[cell]) * over - 1, p)
            share = UNIT_WEIGHTS[k] * (right - left) * over
            for a in range(ORDER):
                row[2 * a] += (2 * a + 1) * p[a] * (share * first)
                row[2 * a + 1] += (2 * a + 1) * p[a] * (share * second)
        if leaves < edges[cell + 1]:
            target += 1
        else:
            cell += 1
        left = max(left, right)


cdef inline Py_ssize_t gather_jump(
    Cells cells, double scale, double shift, double weight, double* cubics
) noexcept nogil:
    """Take the first cells, which all go into one cell, and return how many they are.

    There f(scale * y + shift) is one cubic in y, so many jumps can be summed before they are
    projected. `cubics` is indexed by the last such cell, the target, its polynomial, and the power.
    """
    cdef Py_ssize_t target = cell_of(cells, shift), taken = cells.count
    cdef double leaves = (cells.edges[target + 1] - shift) / scale
    if leaves < 1:
        taken = cell_of(cells, leaves)
    if taken == 0:
        return 0
    cdef double over = 2 / (cells.edges[target + 1] - cells.edges[target])
    cdef double x = (shift - cells.edges[target]) * over - 1, k = scale * over
    cubics += ORDER * ORDER * ((taken - 1) * cells.count + target)
    cubics[0] += weight
    cubics[4] += weight * x
    cubics[5] += weight * k
    cubics[8] += weight * (1.5 * x * x - 0.5)
    cubics[9] += weight * 3 * x * k
    cubics[10] += weight * 1.5 * k * k
    cubics[12] += weight * (2.5 * x * x - 1.5) * x
    cubics[13] += weight * (7.5 * x * x - 1.5) * k
    cubics[14] += weight * 7.5 * x * k * k
    cubics[15] += weight * 2.5 * k * k * k
    return taken


cdef inline void add_gathered(Cells cells, double* cubics, double* matrix) noexcept nogil:
    """Project what `gather_jump` has summed, and leave zeros in its place."""
    cdef Py_ssize_t cell, i, size = ORDER * cells.count
    cdef double middle, half, constant, linear, square, cube
    cdef double* c
    cdef double* column
    for cell in range(cells.count - 1, -1, -1):
        middle = (cells.edges[cell + 1] + cells.edges[cell]) / 2
        half = (cells.edges[cell + 1] - cells.edges[cell]) / 2
        for i in range(size):
            c, column = cubics + ORDER * (cell * size + i), matrix + ORDER * cell * size + i
            if c[0] == c[1] == c[2] == c[3] == 0:
                continue
            # In powers of the cell's own coordinate, and then in its Legendre polynomials.
            constant = c[0] + middle * (c[1] + middle * (c[2] + middle * c[3]))
            linear = half * (c[1] + middle * (2 * c[2] + 3 * middle * c[3]))
            square, cube = half * half * (c[2] + 3 * middle * c[3]), half * half * half * c[3]
            column[0] += constant + square / 3
            column[size] += linear + 0.6 * cube
            column[2 * size] += 2 * square / 3
            column[3 * size] += 0.4 * cube
            if cell:
                (c - ORDER * size)[0] += c[0]
                (c - ORDER * size)[1] += c[1]
                (c - ORDER * size)[2] += c[2]
                (c - ORDER * size)[3] += c[3]
            c[0] = c[1] = c[2] = c[3] = 0


cdef inline void add_product(
    const double* row, const double* pair, Py_ssize_t size, double* total
) noexcept nogil:
    """Add a row of whole cells times the pair. Separate sums need not wait for each other."""
    cdef double[2 * ORDER] sums = [0, 0, 0, 0, 0, 0, 0, 0]
    cdef Py_ssize_t cell, a
    for cell in range(size // ORDER):
        for a in range(ORDER):
            sums[2 * a] += row[ORDER * cell + a] * pair[2 * (ORDER * cell + a)]
            sums[2 * a + 1] += row[ORDER * cell + a] * pair[2 * (ORDER * cell + a) + 1]
    for a in range(2 * ORDER):
        total[a & 1] += sums[a]


cdef inline void eliminate(
    double* matrix, Py_ssize_t size, Py_ssize_t first, Py_ssize_t count, Py_ssize_t i,
    Py_ssize_t end, double* pair,
) noexcept nogil:
    """Clear row i under `count` pivots from `first`, whose rows are 0 from `end` on."""
    cdef double[ORDER] factors = [0, 0, 0, 0]
    cdef const double* pivots = matrix + first * size
    cdef double* row = matrix + i * size
    cdef Py_ssize_t a, j
    for a in range(count):
        factors[a] = row[first + a] * pivots[a * size + first + a]
        for j in range(first + a + 1, first + ORDER):
            row[j] -= factors[a] * pivots[a * size + j]
        pair[2 * i] -= factors[a] * pair[2 * (first + a)]
        pair[2 * i + 1] -= factors[a] * pair[2 * (first + a) + 1]
    for j in range(first + ORDER, end):
        row[j] -= (factors[0] * pivots[j] + factors[1] * pivots[size + j]) + (
            factors[2] * pivots[2 * size + j] + factors[3] * pivots[3 * size + j]
        )


cdef inline void solve_banded(
    double* matrix, Py_ssize_t size, Py_ssize_t lower, Py_ssize_t upper, double* pair
) noexcept nogil:
    """Gaussian elimination in place, a cell at a time.

    Upwinding keeps the pivots sound, so rows stay put.
    """
    cdef Py_ssize_t i, j, k, end
    cdef double first, second
    cdef double* pivot
    for k in range(0, size, 4):
        pivot, end = matrix + k * size, min(k + ORDER + upper, size)
        while end > k + ORDER and (
            pivot[end - 1] == pivot[size + end - 1] == pivot[2 * size + end - 1]
            == pivot[3 * size + end - 1] == 0
        ):
            end -= 1
        for i in range(k, k + ORDER):
            if i > k:
                eliminate(matrix, size, k, i - k, i, end, pair)
            matrix[i * size + i] = 1 / matrix[i * size + i]
        for i in range(k + ORDER, min(k + ORDER + lower, size)):
            pivot = matrix + i * size + k
            if not pivot[0] == pivot[1] == pivot[2] == pivot[3] == 0:
                eliminate(matrix, size, k, ORDER, i, end, pair)
    for k in range(size - 1, -1, -1):
        pivot, first, second = matrix + k * size, pair[2 * k], pair[2 * k + 1]
        for j in range(min(k + upper, size - 1), k, -1):
            first -= pivot[j] * pair[2 * j]
            second -= pivot[j] * pair[2 * j + 1]
        pair[2 * k], pair[2 * k + 1] = first * pivot[k], second * pivot[k]
