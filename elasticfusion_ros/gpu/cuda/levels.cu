// The two sides of an alignment. Mirrors alignment/levels.py.

// Eight floats each, which a thread fetches in two loads.
struct alignas(16) Point { Vector position, normal; float grey, unused; };
struct alignas(16) Sample { float depth; Vector normal; float grey, slope_u, slope_v, valid; };
struct Slopes { float along, down; };

// Sobel's, in grey levels per pixel; none in the first and the last column.
__device__ inline Slopes slopes_at(const float* grey, int width, int height, int pixel) {
    int u = pixel % width, v = pixel / width;
    if (u == 0 || u == width - 1) return {0.0f, 0.0f};
    const float* level = grey + pixel;
    const float* above = v > 0 ? level - width : level;
    const float* below = v < height - 1 ? level + width : level;
    float falling = below[1] - above[-1], rising = above[1] - below[-1];
    return {
        0.125f * (falling + rising) + 0.25f * (level[1] - level[-1]),
        0.125f * (falling - rising) + 0.25f * (below[0] - above[0]),
    };
}

// Of the 2x2 pixels amid each cell, the steepest one with a surface; else a point of zeros.
extern "C" __global__ void choose_points(
    const float* vertices, const float* normals, const float* grey, int width, int height,
    int cell, Point* points
) {
    int pixels = width * height, index = thread_number();
    if (index >= (width / cell) * (height / cell)) return;
    Point best = {};
    float steepest = -1.0f;
    int side = cell < 2 ? cell : 2, margin = (cell - side) / 2;
    for (int corner = 0; corner < side * side; ++corner) {  // down each column in turn
        int u = cell * (index % (width / cell)) + margin + corner / side;
        int pixel = (cell * (index / (width / cell)) + margin + corner % side) * width + u;
        Vector position = load(vertices, pixels, pixel);
        Slopes slopes = slopes_at(grey, width, height, pixel);
        float steepness = slopes.along * slopes.along + slopes.down * slopes.down;
        if (position.z > 0.0f && steepness > steepest) {
            best = {position, load(normals, pixels, pixel), grey[pixel], 0.0f};
            steepest = steepness;
        }
    }
    points[index] = best;
}

extern "C" __global__ void interleave(
    const float* vertices, const float* normals, const float* grey, int width, int height,
    Sample* image
) {
    int pixels = width * height, pixel = thread_number();
    if (pixel >= pixels) return;
    float z = load(vertices, pixels, pixel).z, valid = z > 0.0f;
    Slopes slopes = slopes_at(grey, width, height, pixel);
    image[pixel] = {z, load(normals, pixels, pixel), grey[pixel], slopes.along, slopes.down, valid};
}
