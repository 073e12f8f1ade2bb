// Two points of the 3D view: where they are, and how far apart. orbit.js calls it.
function measuring({ map, canvas, camera, scene, surfels, keyframes, uniforms, draw }) {
  const box = document.getElementById("measure");
  const result = document.getElementById("distance");
  const vector = () => camera.position.clone();
  const ends = [];

  const shape = new THREE.BufferGeometry();
  const corners = new THREE.BufferAttribute(new Float32Array(6), 3);
  shape.setAttribute("position", corners).setDrawRange(0, 0);
  const look = { color: "#00e5ff", depthTest: false };
  for (const mark of [
    new THREE.LineSegments(shape, new THREE.LineBasicMaterial(look)),
    new THREE.Points(shape, new THREE.PointsMaterial({ ...look, size: 9, sizeAttenuation: false })),
  ]) {
    scene.add(Object.assign(mark, { renderOrder: 2, frustumCulled: false }));
  }

  // The point of the surface that shows at a pixel, or null.
  function pick(x, y) {
    const eye = camera.position;
    const ray = vector().set((2 * x) / canvas.clientWidth - 1, 1 - (2 * y) / canvas.clientHeight, 0);
    ray.unproject(camera).sub(eye).normalize();
    const pixel = (2 * Math.tan((camera.fov * Math.PI) / 360)) / canvas.clientHeight; // 1 m away
    const { position, normal, radius } = surfels.geometry.attributes;
    const [offset, facing] = [vector(), vector()];
    const hits = [];
    for (let i = 0; i < position.count; i++) {
      offset.fromBufferAttribute(position, i).applyMatrix4(surfels.matrixWorld).sub(eye);
      const depth = offset.dot(ray);
      const reach = Math.max(map.largestRadius * radius.getX(i), 2 * pixel * depth);
      const aside = Math.sqrt(Math.max(offset.lengthSq() - depth * depth, 0));
      if (depth < camera.near || aside > reach) continue;
      const height = facing.fromBufferAttribute(normal, i).dot(offset);
      if (uniforms.seeThrough.value && height > 0) continue;
      // Where the ray meets the surfel's plane; one that is seen edge on has no such place.
      const met = height / facing.dot(ray);
      hits.push({ depth: Math.abs(met - depth) < 4 * reach ? met : depth, reach });
    }
    if (!hits.length) return null;
    // The median of the front surface, since its nearest surfel is the noisiest.
    hits.sort((one, other) => one.depth - other.depth);
    const front = hits.filter((hit) => hit.depth < hits[0].depth + 2 * hits[0].reach + 0.02);
    return ray.multiplyScalar(front[front.length >> 1].depth).add(eye);
  }

  function nearestKeyframe(point) {
    const places = keyframes.geometry.attributes.position;
    const gaps = map.keyframeNumbers.map((_, i) => vector().fromBufferAttribute(places, i).distanceTo(point));
    return gaps.length ? `, near keyframe ${map.keyframeNumbers[gaps.indexOf(Math.min(...gaps))]}` : "";
  }

  function show(remark = "") {
    ends.forEach((end, index) => corners.setXYZ(index, ...end));
    corners.needsUpdate = true;
    shape.setDrawRange(0, ends.length);
    if (ends.length === 2) {
      const step = ends[1].clone().sub(ends[0]);
      const [whole, level, rise] = [step.length(), Math.hypot(step.x, step.y), Math.abs(step.z)];
      const metres = (length) => `${length.toFixed(3)} m`;
      remark += `${metres(whole)}: ${metres(level)} in x and y, ${metres(rise)} in z`;
    } else if (box.checked) {
      remark += `Click the ${ends.length ? "second" : "first"} point.`;
    }
    result.textContent = remark;
    const texts = ends.map((end) => [...end].map((each) => each.toFixed(2)).join(" "));
    const lines = texts.map((corner, index) => `x y z: ${corner}${nearestKeyframe(ends[index])}`);
    if (ends.length === 2) lines.push(`The box between them: --erase ${texts.join(" ")}`);
    document.getElementById("places").textContent = lines.join("\n");
    canvas.classList.toggle("measuring", box.checked);
    draw();
  }

  let pressed;
  canvas.addEventListener("pointerdown", (event) => (pressed = event));
  canvas.addEventListener("pointerup", (event) => {
    const moved = pressed && Math.hypot(event.x - pressed.x, event.y - pressed.y);
    if (!box.checked || event.button !== 0 || !(moved < 4)) return; // a drag still orbits
    const point = pick(event.offsetX, event.offsetY);
    if (!point) return show("There is no surface there. ");
    if (ends.length === 2) ends.length = 0;
    ends.push(point);
    show();
  });
  box.addEventListener("change", () => {
    ends.length = 0;
    show();
  });
}
