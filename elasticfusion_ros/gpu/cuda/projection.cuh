// Vectors, cameras and the depth sensor's noise. Mirrors geometry/projection.py.
// Nothing is included, so that NVRTC needs no toolkit beside it.

struct Vector { float x, y, z; };
struct Pinhole { float width, height, fx, fy, cx, cy, noise_near_m, noise_per_m; };
struct Rigid { Vector row_x; float x; Vector row_y; float y; Vector row_z; float z; };

__device__ inline Vector operator+(Vector a, Vector b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
__device__ inline Vector operator*(float s, Vector a) { return {s * a.x, s * a.y, s * a.z}; }
__device__ inline float dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

__device__ inline Vector cross(Vector a, Vector b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

__device__ inline Vector unit(Vector a) { return (1.0f / sqrtf(dot(a, a) + 1e-20f)) * a; }

__device__ inline Vector rotated(const Rigid& t, Vector a) {
    return {dot(t.row_x, a), dot(t.row_y, a), dot(t.row_z, a)};
}

__device__ inline Vector moved(const Rigid& t, Vector point) {
    return rotated(t, point) + Vector{t.x, t.y, t.z};
}

__device__ inline float depth_noise_m(const Pinhole& camera, float z) {
    return camera.noise_near_m + camera.noise_per_m * z * z;
}

__device__ inline float surface_thickness_m(const Pinhole& camera, float z) {
    return 0.01f + 3.0f * depth_noise_m(camera, z);
}

// Images of vectors have one plane for each coordinate, as on the CPU.
__device__ inline Vector load(const float* planes, int pixels, int pixel) {
    return {planes[pixel], planes[pixels + pixel], planes[2 * pixels + pixel]};
}

__device__ inline void store(float* planes, int pixels, int pixel, Vector a) {
    planes[pixel] = a.x;
    planes[pixels + pixel] = a.y;
    planes[2 * pixels + pixel] = a.z;
}

// Every kernel runs on a line of blocks of THREADS threads.
__device__ inline int thread_number() { return blockIdx.x * THREADS + threadIdx.x; }
