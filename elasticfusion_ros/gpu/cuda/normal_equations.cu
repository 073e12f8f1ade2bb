// One linearisation of the joint cost (Whelan et al., ElasticFusion, journal version, 3.1-3.3).
// Mirrors alignment/normal_equations.py.

struct Terms { float gate_m, depth_sigmas, grey_sigma, gain, offset, colour_trust; };

// What one point adds: a row [J r] of each term, and the tallies in the order of NormalEquations.
enum { GEOMETRIC = 0, PHOTOMETRIC = COLUMNS, SEEN = 2 * COLUMNS };
enum { HIDDEN = SEEN + 1, INLIER, SQUARE, GEOMETRIC_WEIGHT, PHOTOMETRIC_WEIGHT, VALUES };
enum { GAIN = 6, OFFSET, RESIDUAL };
enum { PRODUCTS = 2 * COLUMNS * COLUMNS };
static_assert(SUMS == PRODUCTS + VALUES - SEEN && SUMS <= THREADS, "a thread for each sum");

__device__ inline float mix(float a, float b, float share) { return a + share * (b - a); }

__device__ inline Sample mix(Sample a, Sample b, float t) {
    Vector m = a.normal, n = b.normal;
    return {
        mix(a.depth, b.depth, t), {mix(m.x, n.x, t), mix(m.y, n.y, t), mix(m.z, n.z, t)},
        mix(a.grey, b.grey, t), mix(a.slope_u, b.slope_u, t), mix(a.slope_v, b.slope_v, t),
        mix(a.valid, b.valid, t),
    };
}

// Bilinear, in full precision: a texture unit has 8 bits for the fractions.
__device__ inline Sample look_up(const Sample* image, const Pinhole& camera, Vector point) {
    if (!(point.z > NEAREST_M)) return {};
    float per_z = 1.0f / point.z;
    float u = camera.fx * point.x * per_z + camera.cx, v = camera.fy * point.y * per_z + camera.cy;
    if (!(u >= 0.0f && u < camera.width - 1.0f && v >= 0.0f && v < camera.height - 1.0f)) return {};
    int column = u, row = v, width = camera.width;
    const Sample* upper = image + row * width + column;
    const Sample* lower = upper + width;
    return mix(mix(upper[0], upper[1], u - column), mix(lower[0], lower[1], u - column), v - row);
}

__device__ inline float cauchy(float sigmas) {
    return 1.0f / (1.0f + sigmas * sigmas / (CAUCHY_SIGMAS * CAUCHY_SIGMAS));
}

__device__ inline float geman_mcclure(float sigmas) {
    return cauchy(0.6f * sigmas) * cauchy(0.6f * sigmas);
}

__device__ inline void set_twist(float* row, Vector by_translation, Vector by_rotation) {
    store(row, 1, 0, by_translation);
    store(row + 3, 1, 0, by_rotation);
}

// Equation 7. Says whether the two depths are near enough to be a pair.
__device__ inline bool point_to_plane_row(
    const Point& point, const Sample& found, const Pinhole& camera, const Terms& terms,
    float* values
) {
    if (!(found.valid > 0.999f)) return false;
    float z = point.position.z, gap_m = z - found.depth;
    float thickness_m = surface_thickness_m(camera, z);
    values[SEEN] = 1.0f;
    if (!(fabsf(gap_m) < terms.gate_m + thickness_m)) {
        values[HIDDEN] = gap_m > 0.0f;
        return false;
    }
    float residual_m = dot(point.normal, point.position) * gap_m / z;
    float agreement = dot(point.normal, found.normal);
    if (fabsf(residual_m) < thickness_m && agreement > 0.3f) {
        values[INLIER] = 1.0f;
        values[SQUARE] = residual_m * residual_m;
    }
    if (agreement > NORMALS_AGREE) {
        float per_sigma = 1.0f / (terms.depth_sigmas * depth_noise_m(camera, z));
        float weight = cauchy(residual_m * per_sigma), scale = sqrtf(weight) * per_sigma;
        Vector lever = cross((found.depth / z) * point.position, point.normal);
        set_twist(values + GEOMETRIC, scale * point.normal, scale * lever);
        values[GEOMETRIC + RESIDUAL] = scale * residual_m;
        values[GEOMETRIC_WEIGHT] = weight;
    }
    return true;
}

// Equation 8, with an affine change of brightness.
__device__ inline void photometric_row(
    const Point& point, const Sample& found, const Pinhole& camera, const Terms& terms,
    float* values
) {
    Vector at = point.position;
    float contrast = point.grey - MID_GREY, per_z = 1.0f / at.z;
    float residual = found.grey - (MID_GREY + terms.gain * contrast + terms.offset);
    float by_x = found.slope_u * camera.fx * per_z, by_y = found.slope_v * camera.fy * per_z;
    Vector gradient = {by_x, by_y, -(by_x * at.x + by_y * at.y) * per_z};

    float steepness = found.slope_u * found.slope_u + found.slope_v * found.slope_v;
    float texture = steepness / (steepness + FAINT_SLOPE * FAINT_SLOPE);
    float weight = texture * geman_mcclure(residual / terms.grey_sigma);
    float scale = sqrtf(weight) * terms.colour_trust / terms.grey_sigma;
    set_twist(values + PHOTOMETRIC, scale * gradient, scale * cross(at, gradient));
    values[PHOTOMETRIC + GAIN] = -scale * contrast;
    values[PHOTOMETRIC + OFFSET] = -scale;
    values[PHOTOMETRIC + RESIDUAL] = scale * residual;
    values[PHOTOMETRIC_WEIGHT] = weight;
}

// First each thread forms one point's rows; then each sums one entry over the block's points.
// There are no atomics, so the same input gives the same bits.
extern "C" __global__ void sum_blocks(
    const Point* points, int count, const Sample* image, Pinhole camera, Rigid target_from_source,
    Terms terms, float* sums
) {
    __shared__ float table[VALUES][THREADS + 1];  // the padding starts each line in another bank
    float values[VALUES] = {};
    int index = thread_number(), entry = threadIdx.x;
    if (index < count && points[index].position.z > 0.0f) {
        Point point = points[index];
        point.position = moved(target_from_source, point.position);
        point.normal = rotated(target_from_source, point.normal);
        Sample found = look_up(image, camera, point.position);
        if (point_to_plane_row(point, found, camera, terms, values) && point.grey != MASKED_GREY)
            photometric_row(point, found, camera, terms, values);
    }
    for (int line = 0; line < VALUES; ++line) table[line][threadIdx.x] = values[line];
    __syncthreads();

    float total = 0.0f;
    if (entry < PRODUCTS) {
        int line = entry / COLUMNS, other = line / COLUMNS * COLUMNS + entry % COLUMNS;
        for (int i = 0; i < THREADS; ++i) total += table[line][i] * table[other][i];
    } else if (entry < SUMS) {
        for (int i = 0; i < THREADS; ++i) total += table[SEEN + entry - PRODUCTS][i];
    }
    if (entry < SUMS) sums[blockIdx.x * SUMS + entry] = total;
}

// Equation 9. Blocks are added in order and in double precision.
extern "C" __global__ void add_up(const float* sums, int blocks, double* totals) {
    int entry = thread_number();
    if (entry >= SUMS) return;
    double total = 0.0;
    for (int block = 0; block < blocks; ++block) total += sums[block * SUMS + entry];
    totals[entry] = total;
}
