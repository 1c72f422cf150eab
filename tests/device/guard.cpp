// Replaces torch's Python device guard, which aborts when an exception unwinds a backward pass.
#include <c10/core/impl/FakeGuardImpl.h>
extern "C" void install() {
  static c10::impl::FakeGuardImpl<c10::DeviceType::PrivateUse1> guard;
  c10::impl::DeviceGuardImplRegistrar(c10::DeviceType::PrivateUse1, &guard);
}
