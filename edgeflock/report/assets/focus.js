// Pointing at a policy, in a table or a chart, picks it out everywhere. A click keeps it so.
(() => {
  "use strict";
  const marks = document.querySelectorAll("[data-policy]");
  const policyAt = (event) => event.target.closest("[data-policy]")?.dataset.policy;
  let kept, shown;

  function pick(policy) {
    if (policy === shown) return;
    shown = policy;
    for (const mark of marks) {
      mark.classList.toggle("picked", mark.dataset.policy === policy);
      mark.classList.toggle("faded", policy !== undefined && mark.dataset.policy !== policy);
    }
  }

  document.body.addEventListener("pointerover", (event) => pick(policyAt(event) ?? kept));
  document.body.addEventListener("click", (event) => {
    kept = policyAt(event) === kept ? undefined : policyAt(event);
    pick(kept);
  });
})();
