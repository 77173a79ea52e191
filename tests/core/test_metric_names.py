"""No name gets a wrong direction or ideal, and the usual ones get theirs."""

import inspect

import numpy as np
import pytest
import sklearn.metrics

from ssconverge._stopping.metric_names import choose_direction, direction, ideal


def wrong_directions(truth):
    return {name: direction(name) for name, mode in truth.items() if direction(name) not in (None, mode)}


def count_decided(truth):
    return sum(direction(name) is not None for name in truth)


def scorers():
    """Each scorer is maximised. Without its neg_, a name means the function that the scorer negates."""
    truth = {}
    for name in sklearn.metrics.get_scorer_names():
        truth[name] = "max"
        truth[name.removeprefix("neg_")] = "max" if sklearn.metrics.get_scorer(name)._sign > 0 else "min"
    return truth


def functions():
    """By scikit-learn's convention. None stands for a function that returns no single measure."""
    truth = {name: None for name, _ in inspect.getmembers(sklearn.metrics, inspect.isfunction)}
    for name in truth:
        if name.endswith(("_score", "_corrcoef")) or name == "auc":
            truth[name] = "max"
        elif name.endswith(("_error", "_loss", "_deviance")):
            truth[name] = "min"
    return truth | {"davies_bouldin_score": "min"}  # its documentation says so, against the convention


@pytest.mark.parametrize(("source", "floor"), [(scorers, 40), (functions, 32)])
def test_directions_of_scikit_learn(source, floor):
    truth = source()
    assert not wrong_directions(truth)
    assert count_decided(truth) >= floor


def perfect_value(name):
    """What a scorer's or a function's metric gives for a prediction without a fault."""
    if hasattr(sklearn.metrics, name):
        function = getattr(sklearn.metrics, name)
    else:
        is_scorer = name in sklearn.metrics.get_scorer_names()
        function = sklearn.metrics.get_scorer(name if is_scorer else f"neg_{name}")._score_func
    if name == "coverage_error":
        return function(np.eye(3), np.eye(3))
    if name.startswith("top_k"):
        return function([0, 1, 2], np.eye(3))
    target = np.array([0, 1, 1, 0]) + name.endswith("deviance")
    return function(target, target)


def test_an_ideal_is_what_a_perfect_prediction_gets():
    truth = scorers() | functions()
    del truth["auc"]  # the function integrates any curve; in a log the name means the ROC curve's area
    ideals = {name: ideal(name, mode) for name, mode in truth.items() if mode}
    claimed = {name: best for name, best in ideals.items() if best is not None}
    assert claimed == pytest.approx({name: perfect_value(name) for name in claimed}, abs=1e-9)
    assert len(claimed) >= 22


LOWER = """val_loss_epoch eval_loss val/dice_loss valid_0-binary_logloss val_loss/dataloader_idx_0 top1_err
    regret map_error val/box_loss loss_cls loss_G Loss/train losses/value_loss val_weight_mae loss_per_token
    word_error_rate brier_score fid_score validation_1-error@0.7 tweedie-nloglik@1.5 valid_1-l2 on_policy_loss
    recall_at_k_loss speech_to_text_wer Quantile:alpha=0.9 loss_history mixed_loss"""
HIGHER = """eval_rougeL eval_rougeLsum rouge2_fmeasure metrics/mAP50(B) metrics/mAP50-95(M) eval_squad_f1
    val_output_1_accuracy val_top_k_categorical_accuracy mnist_accuracy top-1-accuracy val_acc_top5
    valid_1-auc acc_norm val_psnr_db val_acc_tta
    validation_1-map@5- val_dice val_dice_coef val_mIoU episode_reward_mean eval_PER_f1 en_to_de_bleu
    mean_per_class_accuracy out_of_domain_acc recall_at_90_precision acc_on_cifar fp16_accuracy auc_mu
    run-1-tag-epoch_accuracy fold_1/acc BinaryAUROC MulticlassF1Score NDCG:type=Base val_acc/mnist"""
UNCERTAIN = """error_reduction 1-accuracy val_1-acc val/1-auc 100-acc -loss val_-loss 1/loss one_minus_acc
    acc_drop accuracy_gap acc_std std_acc loss_improvement neg_mse val_loss_weight loss_scale cost_saving
    inv_loss mixed_precision float32_precision precision_bits log_likelihood time_to_accuracy steps_to_reward
    epochs_to_90_val_acc fpr_at_95_recall change_in_loss Loss/learning_rate losses/entropy grad_l2 grad_acc
    reward_quantile brier_skill_score explained_deviance error_score acc_at_5_std cosine_similarity
    accuracy_rank reward_penalty mean_signed_error err@10 val_acc/std val/loss_weight val/acc_rank"""


@pytest.mark.parametrize(("mode", "names"), [("min", LOWER), ("max", HIGHER), (None, UNCERTAIN)])
def test_directions_of_names_that_users_make(mode, names):
    assert {name: direction(name) for name in names.split()} == dict.fromkeys(names.split(), mode)


@pytest.mark.parametrize(
    ("mode", "names"),
    [
        ("min", "val_mae_age loss_after val_diff_loss var_loss loss_policy"),
        ("max", "val_acc_cifar10 val_iou_car Accuracy/mnist f1_positive val_acc_no_tta"),
    ],
)
def test_a_likely_direction_is_taken_with_a_warning(mode, names):
    for name in names.split():
        with pytest.warns(UserWarning, match="its name does not make that certain"):
            assert choose_direction(name) == mode


@pytest.mark.parametrize("name", ["score", "neg_loss", "1-acc", "acc_drop", "time_to_accuracy", "loss_acc"])
def test_any_other_name_is_refused(name):
    with pytest.raises(ValueError, match="pass mode="):
        choose_direction(name)


def test_a_numbered_run_is_no_subtraction():
    assert direction("run 1 - val_acc") == "max"
    assert direction("1 - val_acc") is direction("val 1 - acc") is None


@pytest.mark.parametrize(
    ("mode", "best", "names"),
    [
        ("min", 0, "val_error valid_0-multi_error top1_error val_age_mae learn-MultiClass valid-huber"),
        ("max", 1, "mnist_accuracy eval_squad_f1 val_f1_macro test_acc5 valid_1-auc BinaryAUROC"),
        ("min", None, "coverage_error mean_error log10_mse excess_mse kl_plus_mse RMSEWithUncertainty"),
        ("max", None, "sum_acc relative_accuracy reward_auc loss_auc log_acc acc_sum"),
        ("min", None, UNCERTAIN),
        ("max", None, UNCERTAIN),
    ],
)
def test_ideals_of_names_that_users_make(mode, best, names):
    assert {name: ideal(name, mode) for name in names.split()} == dict.fromkeys(names.split(), best)
